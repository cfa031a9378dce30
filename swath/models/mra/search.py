"""Where the search for an `MRAModel`'s parameters starts: first guesses, refined on patches."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import xarray as xr

from swath.inference.mode import Mode, root_of
from swath.inference.objective import Objective, Start
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.stack_hierarchy import LOADING_PARAMETERS, StackHierarchy
from swath.results.parameters import Values

type Guesses = list[dict[str, np.ndarray]]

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
    if patches is not None and not hierarchy.added():
        return _from_patches(objective, hierarchy, patches, guesses)
    if len(guesses) == 1 and not held:
        return objective
    mode = _best_mode(objective, guesses)
    return objective if mode.problem else objective.at(mode.point, mode.root)


def _from_patches(
    objective: Objective, hierarchy: MRAHierarchy, patches: np.ndarray, guesses: Guesses
) -> Objective:
    """The objective at the mode of these rows, with their curvature scaled up to all the rows'."""
    with pm.Model(coords={"obs": np.flatnonzero(patches)}, model=None) as model:
        hierarchy.observe(patches, hierarchy.layout.for_patches(), flat=True)
    on_patches = Objective(model, start=guesses[0])
    mode, share = _best_mode(on_patches, guesses), patches.mean()
    if mode.problem or mode.root is None:
        return objective
    if isinstance(hierarchy, StackHierarchy):
        # Each image has a field of its own, so more images pin down even a long range.
        of_images = len(np.unique(hierarchy.times[patches])) / len(hierarchy.resemblance.times)
        root = np.sqrt(of_images) * _sharpened(mode.root, min(share / of_images, 1.0))
        values = on_patches.value_and_variables(mode.point)[1]
        return _with_loadings(objective.at(mode.point, root), hierarchy, values)
    # The search under expectation propagation scales its root by its first step.
    needs_scale = hierarchy.gaussian or objective.held
    return objective.at(mode.point, _sharpened(mode.root, share) if needs_scale else mode.root)


def _with_loadings(start: Objective, hierarchy: StackHierarchy, values: Values) -> Objective:
    """The same start, with the loadings' parameters at their mode given the others' `values`.

    Patches and runs of times say little of those, so a search would spend most of its passes on
    them. But one pass gives their whole likelihood.
    """
    own = start.where(*LOADING_PARAMETERS)
    if not len(own):
        return start
    others = [rv.name for rv in start.model.free_RVs if rv.name not in LOADING_PARAMETERS]
    whole = Objective(hierarchy.loadings_model(values)).at(start.start, None)
    mode = whole.holding(others).find_mode()
    if mode.problem:
        return start
    assert start.root is not None and mode.root is not None
    point, covariance, own = start.start, start.root @ start.root.T, np.sort(own)
    point[own] = mode.point
    covariance[own, :] = covariance[:, own] = 0.0
    covariance[np.ix_(own, own)] = mode.root @ mode.root.T
    return start.at(point, root_of(covariance))


def _sharpened(root: np.ndarray, share: float) -> np.ndarray:
    """The root for all the data, from that for a share of them.

    What the share leaves vague, such as a long range, more rows do little to pin down.
    """
    directions, sds, _ = np.linalg.svd(root)
    vagueness = sds**2 / (sds**2 + _VAGUE**2)
    return directions * sds * np.sqrt(share + (1 - share) * vagueness)


def _best_mode(objective: Objective, guesses: Guesses) -> Mode:
    """`objective` starts at the first guess."""
    if len(guesses) > 1:
        starts = [objective, *map(objective.starting, guesses[1:])]
        best = max((each.climb(_ROUGHLY) for each in starts), key=lambda end: end.value)
        objective = objective.at(best.point, None)
    return objective.find_mode()


def _guesses(hierarchy: MRAHierarchy, held: Collection[str]) -> Guesses:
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
