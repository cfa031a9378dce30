"""Where the search for an `MRAModel`'s parameters starts: first guesses, refined on patches."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import xarray as xr

from swath.inference.mode import Mode
from swath.inference.objective import Objective, Start
from swath.models.mra.hierarchy import MRAHierarchy

# A climb from a guess stops at gains this small, which is enough to rank the guesses.
_ROUGHLY = 0.05
# A posterior sd on the unconstrained scale, which is mostly that of logarithms.
_VAGUE = 0.25


def first_estimate(hierarchy: MRAHierarchy, given: Start) -> Objective:
    """The model's objective, with any surfaces held flat, where its search should start.

    That is the user's start, or the best mode from the first guesses; with much data, on patches.
    """
    held = hierarchy.surfaces.variables if hierarchy.surfaces else ()
    guesses = _guesses(hierarchy, held)
    named = {} if given is None or isinstance(given, xr.DataTree) else dict(given)
    objective = Objective(hierarchy.pymc_model, start=guesses[0] | named).holding(held)
    if given is not None or not len(objective.start):
        return objective.starting(given) if isinstance(given, xr.DataTree) else objective
    patches = hierarchy.warm_start_rows()
    # The patches' model lacks any added term, and may have other free variables.
    if patches is None or hierarchy.added():
        if len(guesses) == 1 and not held:
            return objective
        mode, share = _best_mode(objective, guesses), 1.0
    else:
        with pm.Model(coords={"obs": np.flatnonzero(patches)}, model=None) as model:
            hierarchy.observe(patches, hierarchy.layout.for_patches(), flat=True)
        mode, share = _best_mode(Objective(model, start=guesses[0]), guesses), patches.mean()
    if mode.problem or mode.root is None:
        return objective
    # The search under expectation propagation scales its root by its first step.
    needs_scale = hierarchy.gaussian or held
    return objective.at(mode.point, _sharpened(mode.root, share) if needs_scale else mode.root)


def _sharpened(root: np.ndarray, share: float) -> np.ndarray:
    """The root for all the data, from that for a share of them.

    What the share leaves vague, such as a long range, more rows do little to pin down.
    """
    directions, sds, _ = np.linalg.svd(root)
    vagueness = sds**2 / (sds**2 + _VAGUE**2)
    return directions * sds * np.sqrt(share + (1 - share) * vagueness)


def _best_mode(objective: Objective, guesses: list[dict[str, np.ndarray]]) -> Mode:
    """`objective` starts at the first guess."""
    if len(guesses) > 1:
        starts = [objective, *map(objective.starting, guesses[1:])]
        best = max((each.climb(_ROUGHLY) for each in starts), key=lambda end: end.value)
        objective = objective.at(best.point, None)
    return objective.find_mode()


def _guesses(hierarchy: MRAHierarchy, held: Collection[str]) -> list[dict[str, np.ndarray]]:
    """The priors' medians, and the same with the spatial scales in the reverse order.

    Either term of a sum may be the long one, and a search does not cross between the two.
    """
    starts = {name: default.start for name, default in hierarchy.defaults.items()}
    medians = {
        rv.name: np.full(rv.type.shape, starts[rv.name])
        for rv in hierarchy.pymc_model.free_RVs
        if rv.name in starts and rv.name not in (*hierarchy.priors, *held)
    }
    ranges = sorted((name for name in medians if name.startswith("range")), key=starts.__getitem__)
    if hierarchy.time or len(ranges) < 2:
        return [medians]
    return [medians, medians | {a: medians[b] for a, b in zip(ranges, ranges[::-1], strict=True)}]
