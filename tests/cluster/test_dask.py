"""One LocalCluster of two processes serves every test here."""

import os
import signal
import socket
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit

import swath
from swath.cli import main, scheduler
from swath.inference.mcmc import whitened_nuts
from swath.inference.objective import Objective
from swath.models.cloud import maps as cloud_maps
from swath.results import streaming
from swath.solvers.cluster import driver
from swath.solvers.cluster.context import current_cluster, use_client, with_current_cluster

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::swath.ConvergenceWarning", "error:Nothing ran on the Dask cluster"
)
QUIET = {"random_seed": 1, "progressbar": False}
BRIEF = {"max_iterations": 2, **QUIET}
MRA = {"coords": ("x", "y"), "kernel": "matern12(space)", "knots": 12, "leaf_size": 40}


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Even with no dashboard, the scheduler serves its health on a port: let it take a free one.
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def image(side, seed=0):
    """A smooth field with noise and a hole, and a covariate."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 10, side)
    grid = xr.Dataset(coords={"y": axis, "x": axis})
    grid["height"] = ("y", "x"), rng.normal(size=(side, side))
    field = np.sin(grid.y) + np.cos(grid.x * 0.7) + 0.3 * grid.height
    grid["z"] = field + rng.normal(0, 0.3, field.shape)
    grid["count"] = field.dims, rng.poisson(np.exp(field)).astype(float)
    clear = rng.random(field.shape) < expit(2 * field.values)
    blurred = np.where(clear, rng.beta(1, 0.3, field.shape), rng.beta(1, 3, field.shape))
    grid["clear"] = field.dims, np.where(rng.random(field.shape) < 0.5, clear, blurred)
    for name in ("z", "count", "clear"):
        grid[name][side // 3 : side // 2, side // 4 : side // 2] = np.nan
    return grid


def assert_same_fit(fit, local):
    for group in {"posterior", "empirical_posterior", "importance"} & set(local.children):
        assert_same(fit[group].to_dataset(), local[group].to_dataset())


def assert_same(result, local):
    xr.testing.assert_allclose(result, local, rtol=1e-9, atol=1e-12)


@pytest.fixture(scope="module")
def mra():
    return swath.MRAModel("z ~ height", image(116), **MRA).fit("ehm", **BRIEF)


@pytest.fixture(scope="module")
def small():
    return swath.MRAModel("z ~ height", image(24), **MRA).fit("ehm", **QUIET)


@pytest.fixture
def traffic(monkeypatch):
    """The bytes of each block placed, and of each message sent and received."""
    sizes = {"block": [], "visit": [], "stream": [], "back": []}
    submit, results = driver.Cluster._submit, driver.Cluster._results

    def sending(self, name, worker, function, packed, *blocks):
        sizes[name].append(len(packed))
        return submit(self, name, worker, function, packed, *blocks)

    def receiving(self, future):
        sizes["back"].append(len(future.result()))
        return results(self, future)

    monkeypatch.setattr(driver.Cluster, "_submit", sending)
    monkeypatch.setattr(driver.Cluster, "_results", receiving)
    return sizes


def between_workers(client):
    return sum(
        client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total).values()
    )


def test_mra_subtrees_stay_put_and_give_the_local_fit(client, mra, traffic):
    before = between_workers(client)
    fit = mra.model.fit("ehm", client=client, **BRIEF)
    assert_same_fit(fit.idata, mra.idata)
    subtrees = [block for block in mra.model._hierarchy.solver.blocks if not block.children]
    assert len(traffic["block"]) == len(subtrees) > 2
    assert between_workers(client) == before
    assert len(traffic["visit"]) > 10
    # A matrix over each subtree's inherited knots, and far less than a number for each row.
    matrices = max(sum(8 * b.summary_sizes[0] ** 2 for b in subtrees[at::2]) for at in (0, 1))
    assert max(traffic["visit"] + traffic["back"]) < matrices + len(mra.model.observed) / 4
    assert_same(fit.predict(client=client), mra.predict())


def test_groups_and_varying_coefficients_give_the_local_fit(client):
    frame = image(90).to_dataframe().reset_index()
    frame["station"] = np.random.default_rng(0).integers(30, size=len(frame))
    settings = MRA | {"kernel": "matern12(space) * linear(height)", "knots": 4}
    model = swath.MRAModel("z ~ (1|station)", frame, **settings)
    local, new = model.fit("ehm", **BRIEF), frame[::7].assign(station=lambda t: t["station"] + 5)
    assert_same_fit(model.fit("ehm", client=client, **BRIEF).idata, local.idata)
    assert_same(local.predict(new, client=client), local.predict(new))


def test_footprints_and_sensors_give_the_local_fit(client):
    fine = image(84)
    data = {"fine": fine, "coarse": fine["z"].coarsen(x=12, y=12).mean() + 1}
    model = swath.MRAModel("z ~ height", data, gain=True, footprint_nodes=16, **MRA)
    local = model.fit("ehm", **BRIEF)
    assert_same_fit(model.fit("ehm", client=client, **BRIEF).idata, local.idata)
    assert_same(local.predict(client=client), local.predict())


def test_a_stack_gives_the_local_fit(client, monkeypatch):
    monkeypatch.setattr("swath.solvers.mra.blocks.SUBTREE_ROWS", (100, 200))
    stack = xr.concat([image(20, seed)["z"] for seed in range(4)], xr.Variable("time", range(4)))
    known = dict.fromkeys(("level_sd", "loading_sd", "detail_sd", "time_range", "range"), 1.0)
    model = swath.MRAModel("z ~ 1", stack, time="time", patterns=1, priors=known, **MRA)
    local = model.fit("ehm", **BRIEF)
    assert_same_fit(model.fit("ehm", client=client, **BRIEF).idata, local.idata)
    assert_same(local.predict(client=client), local.predict())


def test_varying_sds_give_the_local_fit(client, monkeypatch):
    monkeypatch.setattr("swath.solvers.mra.blocks.SUBTREE_ROWS", (100, 200))
    model = swath.MRAModel("z ~ 1", image(22), nonstationary=True, **MRA)
    local = model.fit("ehm", **BRIEF)
    assert_same_fit(model.fit("ehm", client=client, **BRIEF).idata, local.idata)
    assert_same(local.predict(client=client), local.predict())


def test_nuts_chains_see_the_cluster(client):
    seen = set()

    def density(point):
        seen.add(current_cluster())
        return -point @ point / 2, -point

    options = {"draws": 4, "tune": 4, "chains": 2, "target_accept": 0.8, "progressbar": False}
    with pytest.warns(UserWarning, match="Nothing ran"), use_client(client):
        whitened_nuts(density, np.zeros(1), np.eye(1), rng=np.random.default_rng(0), **options)
    assert [cluster.client for cluster in seen] == [client]


def test_rows_that_a_parameter_moves_reach_the_workers(client):
    table = image(90).to_dataframe().dropna().reset_index()
    height = table["height"].to_numpy()
    with pm.Model() as model:
        slope = pm.Normal("slope")
        cov = pm.gp.cov.Matern12(2, ls=pm.LogNormal("length"))
        gp = swath.gp.MRA(mean_func=lambda _: slope * height, cov_func=cov, knots=12)
        sigma = pm.math.exp(0.1 * pm.Normal("widening") * height)
        gp.marginal_likelihood("z", table[["x", "y"]].to_numpy(), table["z"].to_numpy(), sigma)
    objective, points = Objective(model), np.random.default_rng(0).normal(size=(3, 3))
    with use_client(client), ThreadPoolExecutor(3) as chains:
        function = with_current_cluster(objective.value_and_gradient)
        spread = [np.hstack(result) for result in chains.map(function, points)]
    local = [np.hstack(objective.value_and_gradient(point)) for point in points]
    np.testing.assert_allclose(spread, local, rtol=1e-9)


def test_sre_row_blocks(client, traffic):
    settings = {"coords": ("x", "y"), "family": "poisson", "resolutions": (2,)}
    data = image(140)
    fit = swath.SREModel("count ~ height", data, **settings).fit(
        "ehm", draws=10, client=client, **BRIEF
    )
    local = swath.SREModel("count ~ height", data, **settings).fit("ehm", draws=10, **BRIEF)
    assert_same_fit(fit.idata, local.idata)
    assert max(traffic["visit"] + traffic["back"]) < 8 * len(fit.model.observed) / 2
    assert_same(fit.predict(target="latent", client=client), local.predict(target="latent"))


def test_cloud_row_blocks(client, monkeypatch):
    monkeypatch.setattr(cloud_maps, "_STREAMED_ROWS", 400)
    data = image(134)
    fit, local = (
        swath.CloudModel("clear ~ 1", data, coords=("x", "y"), resolutions=(2,)).fit(
            "ehm", draws=10, client=each, **BRIEF
        )
        for each in (client, None)
    )
    assert_same_fit(fit.idata, local.idata)
    new = data.isel(x=slice(0, None, 4), y=slice(0, None, 4))
    assert_same(fit.predict(new, "process", client=client), local.predict(new, "process"))


def test_a_cloud_mask_on_the_mra(client):
    data, known = image(80), {"field_sd": 3.0, "range": 2.0, "midpoint": 0.5, "steepness": 2.0}
    model = swath.CloudModel("clear ~ 1", data, **MRA, field="mra", priors=known)
    fit, local = (model.fit(client=each, **QUIET) for each in (client, None))
    assert_same(fit.predict(target="process", client=client), local.predict(target="process"))


def test_rain_on_the_mra_field(client):
    table = image(84).to_dataframe().reset_index().dropna()
    table = table.assign(rain=np.exp(table["z"]) * (table["count"] > 0), sensor=table.index % 2)
    settings = {"sensor": "sensor", "field": "mra", "region_knots": 4, "leaf_size": 40}
    known = {"field_sd_1": 1.0, "range_1": 3.0, "field_sd_2": 0.2, "range_2": 1.0, "noise_sd": 0.4}
    known |= {"multiplicative_bias": 1.0, "probit_intercept": 0.2, "probit_slope": 1.0}
    model = swath.RainModel("rain ~ 1", table, coords=("x", "y"), priors=known, **settings)
    fit, local = (model.fit("ehm", client=each, **BRIEF) for each in (client, None))
    assert_same_fit(fit.idata, local.idata)
    assert_same(fit.predict(table[::50], client=client), local.predict(table[::50]))


def test_importance_draws(client, small, traffic):
    options = {"draws": 40, "rounds": 1, **QUIET}
    model = small.model.pymc_model
    assert_same_fit(swath.inla(model, client=client, **options), swath.inla(model, **options))
    assert len(traffic["block"]) == 1 and len(traffic["stream"]) > 2


def test_importance_draws_of_a_tree(client):
    tree = swath.TreeModel("z ~ 1", image(16), coords=("x", "y"))
    assert_same_fit(*(tree.fit("inla", draws=40, client=c, **QUIET).idata for c in (client, None)))


def test_folds_and_their_warnings(client, small):
    tables = []
    for each in (client, None):
        with pytest.warns(swath.ConvergenceWarning):
            options = {"folds": 2, "max_iterations": 1, "client": each, **QUIET}
            tables.append(swath.cross_validate(small.model, **options))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


def test_a_mistake_on_a_worker_is_raised_here(client, small):
    with pytest.raises(ValueError, match="has no option 'tune'"):
        swath.cross_validate(small.model, tune=3, client=client, **QUIET)


def test_a_chunked_grid_streams_to_zarr(client, mra, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "CELLS_IN_A_PIECE", 1000)
    new = image(50, seed=1)[["height"]]
    new["height"][:20] = np.nan
    new = new.assign_coords(lon=new.x + new.y, when=np.datetime64("2024-05-01"))
    with pytest.warns(swath.DataWarning):
        whole = mra.predict(new)
    with pytest.warns(swath.DataWarning, match="1,000 cells") as caught:
        lazy = mra.predict(new.chunk(x=15, y=10), store=tmp_path / "map.zarr", client=client)
    assert len(caught) == 1
    assert lazy["mean"].encoding["chunks"] == (10, 15) and lazy.attrs == whole.attrs
    assert_same(lazy.load(), whole)
    assert os.listdir(tmp_path) == ["map.zarr"]


def test_streaming_holds_one_piece(small, tmp_path, monkeypatch):
    assert_same(small.predict(store=tmp_path / "own.zarr").load(), small.predict())
    monkeypatch.setattr(streaming, "CELLS_IN_A_PIECE", 10_000)
    axis = np.linspace(0, 10, 512)
    new = xr.Dataset({"height": ("x", np.cos(axis))}, {"y": axis, "x": axis})
    tracemalloc.start()
    result = small.predict(new, store=tmp_path / "fine.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 2
    assert np.isfinite(result["sd"]).all()


def test_a_store_is_never_replaced_or_left_half_written(small, tmp_path):
    with pytest.raises(ValueError, match="exists already"):
        small.predict(store=tmp_path)
    with pytest.raises(ValueError, match="these rows are a table"):
        small.predict(small.model.data[:5], store=tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="target must be"):
        small.predict(target="field", store=tmp_path / "a.zarr")
    assert not os.listdir(tmp_path)


def test_what_cannot_use_a_client_says_so(client, small):
    tree = swath.TreeModel("z ~ 1", image(16), coords=("x", "y"))
    with pytest.raises(ValueError, match=r"cannot spread 'ehm'.*only 'inla' and swath.cross"):
        tree.fit("ehm", client=client)
    with pytest.raises(ValueError, match="cannot spread 'predict'"):
        tree.fit("ehm", **QUIET).predict(client=client)
    with pytest.warns(UserWarning, match="too small to split"):
        small.predict(client=client)
    with pytest.raises(ValueError, match=r"must be a blocking dask\.distributed\.Client"):
        small.predict(client=client.scheduler.address)


def test_the_command_line(client, mra, tmp_path, monkeypatch, capsys, traffic):
    def status(address):
        line = ["swath", "predict", "fit.nc", "--out", "map.nc", "-q", "--scheduler", address]
        monkeypatch.setattr(sys, "argv", line)
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code

    monkeypatch.chdir(tmp_path)
    mra.save("fit.nc")
    assert status(client.scheduler.address) == 0
    assert traffic["visit"]
    assert_same(xr.load_dataset("map.nc")["mean"], mra.predict()["mean"])
    assert status("") == 1
    assert "tcp://HOST:PORT" in capsys.readouterr().err
    monkeypatch.setattr(scheduler, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        assert status(f"tcp://127.0.0.1:{silent.getsockname()[1]}") == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert status(client.scheduler.address) == 1
    assert "swath[dask]" in capsys.readouterr().err


def test_swath_does_not_import_dask():
    script = (
        "import sys, swath.cli.app, swath.results.streaming, swath.solvers.mra.posterior\n"
        "sys.exit(bool({'dask', 'distributed'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_killing_a_worker_in_mid_fit_changes_nothing(client, mra, monkeypatch):
    victim = next(iter(client.run(os.getpid).values()))
    results, rounds = driver.Cluster._results, []

    def killing(self, future):
        rounds.append(future.key)
        if len(rounds) == 5:  # the factors of an upward walk are then waiting for the gradient
            future.result()
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return results(self, future)

    monkeypatch.setattr(driver.Cluster, "_results", killing)
    fit = mra.model.fit("ehm", client=client, **BRIEF)
    assert len(rounds) > 10 and victim not in client.run(os.getpid).values()
    assert_same_fit(fit.idata, mra.idata)


@pytest.mark.parametrize("method", ["ehm", "inla"])
def test_counts_on_the_mra_are_the_same_on_a_cluster(client, method):
    data = image(82 if method == "ehm" else 20)
    model = swath.MRAModel("count ~ height", data, family="poisson", **MRA | {"knots": 4})
    options = BRIEF | ({"draws": 32, "rounds": 1} if method == "inla" else {})
    local, spread = model.fit(method, **options), model.fit(method, client=client, **options)
    xr.testing.assert_allclose(local.idata.posterior.dataset, spread.idata.posterior.dataset)
    if method == "ehm":
        xr.testing.assert_allclose(local.predict(), spread.predict(client=client))
