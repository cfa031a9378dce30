"""A saved fit rebuilds its partition, so the cuts and knots of the first release must not move.

The fingerprints below are that release's. Never write them again.
"""

import zlib

import numpy as np
import pytest

from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import build_partition
from swath.solvers.threads import map_threads

# NumPy promises this generator's stream for ever.
SCATTERED = np.random.RandomState(0).random_sample((6000, 3))
GRID = np.indices((70, 50)).reshape(2, -1).T * 1.0
HOLED = GRID[np.hypot(*(GRID - [30, 45]).T) > 22]
WEEK = np.indices((20, 15, 7)).reshape(3, -1).T * 1.0
GLOBE = SCATTERED * [360, 120, 30] - [0, 60, 0]

CASES = {
    "scattered": (SCATTERED[:, :2], {"leaf_size": 5, "knots": 3}),
    "grid with a hole": (HOLED, {"leaf_size": 30}),
    "shifted": (HOLED, {"shift": 2}),
    "repeats": (np.floor(SCATTERED[:, :2] ** 3 * 30), {}),
    "outliers": (np.vstack([GRID, [[0, 900], [69, 900]]]), {}),
    "week": (WEEK, {"time_dim": 2}),
    "stations": (np.indices((4, 3, 200)).reshape(3, -1).T * 1.0, {"time_dim": 2}),
    "sphere": (GLOBE[:, :2], {"geometry": "sphere"}),
    "orbit": (GLOBE, {"geometry": "sphere", "time_dim": 2, "shift": 1}),
    "paper": (SCATTERED, {"time_dim": 2, "splits": (2, 2, 1), "knot_scheme": "cube"}),
}
RELEASED = {
    "scattered": (225193267, 5.521519),
    "grid with a hole": (2414520732, -88.495069),
    "shifted": (2392311185, 41.158605),
    "repeats": (1090479620, 59.956343),
    "outliers": (1435323347, 1180.181460),
    "week": (1285607431, -24.286413),
    "stations": (2691600393, -234.578915),
    "sphere": (278209989, 137617.911593),
    "orbit": (667532411, 83589.142972),
    "paper": (644730688, -15.731142),
}


def fingerprint(partition):
    """A checksum of the rows and the knots that each region holds, and a sum over the sites."""
    parts = [partition.order] + [region.front for region in partition.regions]
    weights = np.cos(np.arange(partition.sites.size))
    return zlib.crc32(np.concatenate(parts).astype("<i8")), weights @ partition.sites.ravel()


@pytest.mark.parametrize("mapper", [map, map_threads])
@pytest.mark.parametrize("name", CASES)
def test_the_partition_is_the_released_one(name, mapper):
    X, settings = CASES[name]
    checksum, total = fingerprint(build_partition(X, PartitionLayout(**settings), mapper))
    assert checksum == RELEASED[name][0]
    assert total == pytest.approx(RELEASED[name][1], abs=1e-5)
