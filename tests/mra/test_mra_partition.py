import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import build_partition
from swath.geometry.space import EARTH_RADIUS_KM


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def leaves(partition):
    return [region for region in partition.regions if not region.children]


def leaf_numbers(partition, X):
    order, spans = partition.locate(partition.chart.points(X))
    numbers = np.empty(len(X), dtype=int)
    for index, region in enumerate(partition.regions):
        if not region.children:
            numbers[order[slice(*spans[index])]] = index
    return numbers


def knots_of(partition, region):
    return partition.sites[:, region.front[len(region.link) :]]


@given(
    seed=st.integers(0, 1000),
    levels=st.sampled_from([1, 2, 5, 12, 10_000]),
    geometry=st.sampled_from(["plane", "sphere"]),
    time_dim=st.sampled_from([None, 2]),
    scheme=st.sampled_from(["boundary", "boundary", "random", "cube"]),
    shift=st.integers(0, 2),
)
def test_any_locations_give_a_sound_tree(seed, levels, geometry, time_dim, scheme, shift):
    rng = np.random.default_rng(seed)
    X = rng.integers(levels, size=(rng.integers(1, 300), 3)) / levels * [360, 90, 1]
    layout = PartitionLayout(4, 10, geometry, time_dim, knot_scheme=scheme, shift=shift)
    partition = build_partition(X, layout)
    assert sorted(partition.order) == list(range(len(X)))
    assert max(len(leaf.rows) for leaf in leaves(partition)) <= 10
    assert np.isfinite(partition.sites).all()
    for region in partition.regions:
        for child in (partition.regions[index] for index in region.children):
            np.testing.assert_array_equal(child.front[: len(child.link)], region.front[child.link])
    if geometry == "sphere":
        np.testing.assert_allclose(np.linalg.norm(partition.sites[:3], axis=0), EARTH_RADIUS_KM)
    if time_dim:
        assert set(partition.sites[-1]) == set(X[:, 2])
    again = build_partition(X, partition.layout)
    np.testing.assert_array_equal(again.sites, partition.sites)


def test_an_observation_is_located_in_its_own_leaf():
    X = grid(np.arange(30.0), np.arange(20.0))
    partition = build_partition(X, PartitionLayout(leaf_size=40))
    numbers = leaf_numbers(partition, X)[partition.order]
    for index, region in enumerate(partition.regions):
        assert region.children or set(numbers[region.rows]) == {index}


def test_knots_follow_the_cut_through_a_gap():
    X = grid(np.arange(60.0), np.arange(40.0))
    partition = build_partition(X[np.hypot(*(X - [29.5, 20]).T) > 12], PartitionLayout())
    root = partition.regions[-1]
    x, y = knots_of(partition, root)
    assert root.axis == 0 and np.median(np.abs(x - root.cut)) <= 0.5
    assert np.diff(np.sort(y)).max() < 4


@pytest.mark.parametrize("lon", [np.linspace(170.1, 190.1, 40), np.arange(0.3, 360, 9)])
def test_the_longitude_convention_changes_nothing(lon):
    X = grid(lon, np.linspace(-60, 60, 21))
    other = np.c_[(X[:, 0] + 180) % 360 - 180, X[:, 1]]
    first, second = (build_partition(x, PartitionLayout(geometry="sphere")) for x in (X, other))
    np.testing.assert_array_equal(first.sites, second.sites)


@pytest.mark.parametrize("meridian", [0.0, 180.0])
def test_a_global_grid_has_no_seam_on_a_named_meridian(meridian):
    X = grid(np.arange(-178.0, 180, 4), np.arange(-88.0, 90, 4))
    partition = build_partition(X, PartitionLayout(geometry="sphere"))
    west, east = (grid([meridian + side], np.arange(-80.0, 80)) for side in (-0.01, 0.01))
    assert np.mean(leaf_numbers(partition, west) == leaf_numbers(partition, east)) > 0.95


def test_a_week_of_images_is_cut_in_space_with_knots_on_every_day():
    partition = build_partition(
        grid(*map(np.arange, (20.0, 20.0, 7.0))), PartitionLayout(time_dim=2)
    )
    for region in partition.regions:
        assert not region.children or (
            region.axis < 2 and len(set(knots_of(partition, region)[2])) == 7
        )


def test_a_year_of_stations_is_cut_in_time_with_a_knot_at_each_station():
    stations = np.random.default_rng(0).uniform(size=(15, 2))
    X = np.c_[np.tile(stations, (365, 1)), np.repeat(np.arange(365), 15)]
    partition = build_partition(X, PartitionLayout(time_dim=2))
    for region in partition.regions:
        assert not region.children or (
            region.axis == 2 and len(set(knots_of(partition, region)[0])) == 15
        )


def test_the_papers_splits_and_knots():
    rng = np.random.default_rng(1)
    X, sites = rng.uniform(size=(400, 3)), rng.uniform(size=(8, 3)) / 2 + 0.25
    layout = PartitionLayout(
        8, time_dim=2, splits=(2, 1, 1), knot_scheme="cube", prediction_sites=sites
    )
    partition = build_partition(X, layout)
    assert [len(leaf.rows) for leaf in leaves(partition)] == [25] * 16
    path = partition.regions[:-5:-1]
    assert [region.axis for region in path] == [0, 0, 1, 2]
    assert set(knots_of(partition, path[0])[0]) == set(sites[:, 0])
    assert [len(set(axis)) for axis in knots_of(partition, path[1])] == [2, 2, 2]
    assert len(leaves(partition)[0].link) == 32


def test_shifts_move_the_cuts():
    X = np.random.default_rng(2).uniform(size=(1000, 2))
    cuts = [build_partition(X, PartitionLayout(shift=shift)).regions[-1].cut for shift in range(4)]
    assert np.abs(np.array(cuts[1:]) - cuts[0]).min() > 0.03 and len(set(cuts)) == 4


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        (np.zeros(5), {}, r"X\[:, None\]"),
        ([[0, np.nan]], {}, "missing or infinite"),
        (np.zeros((0, 2)), {}, "empty"),
        ([[10, 120]], {"geometry": "sphere"}, "longitude before latitude"),
        ([[0, 0]], {"time_dim": 2}, "only 2 columns"),
        ([[0, 0]], {"splits": (1,)}, "needs 2 counts"),
        ([[0, 0]], {"knots": 0}, "knots must be"),
        ([[0, 0]], {"leaf_size": 2.5}, "leaf_size must be"),
        ([[0, 0]], {"knot_scheme": "grid"}, "knot_scheme must be"),
        ([[0, 0]], {"prediction_sites": [[0, 0]]}, "only under"),
    ],
)
def test_bad_input_is_named(X, settings, message):
    with pytest.raises(ValueError, match=message):
        build_partition(X, PartitionLayout(**settings))


def test_a_wide_gap_is_a_few_empty_leaves_and_not_slivers():
    X = np.vstack([grid(np.arange(60.0), np.arange(30.0)), [[0, 300], [59, 300]]])
    partition = build_partition(X, PartitionLayout(leaf_size=30))
    across = leaf_numbers(partition, grid(np.arange(60.0), [150.0]))
    assert len(set(across)) <= 12
    assert any(not partition.regions[leaf].rows for leaf in across)


def test_many_places_that_differ_only_by_rounding_are_cut():
    cluster = np.c_[np.full(300, 7.0), np.tile([0.3, 0.1 + 0.2], 150)]
    partition = build_partition(np.vstack([cluster, [[0, 0]]]), PartitionLayout())
    assert max(len(leaf.rows) for leaf in leaves(partition)) <= 128
