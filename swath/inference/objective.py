"""A continuous PyMC model as a function of one unconstrained vector."""

import copy
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pymc.util import get_default_varnames
from pytensor.compile import mode as modes
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from swath.custom_ops.base import SolverOp
from swath.garbage import collection_paused
from swath.inference.anchor import Anchor, visit_from
from swath.inference.inexact import InexactClimber, TrustingClimber
from swath.inference.interpreter import DirectLinker
from swath.inference.mode import Climber, Mode, UnverifiedClimber, find_mode
from swath.solvers.cluster.context import current_cluster

#: Starting values by name, or an earlier fit of a model with the same variables.
type Start = Mapping[str, Any] | xr.DataTree | None

# Compiling a graph takes seconds. On smaller arrays than this, interpreting it is quicker.
_LARGEST_INTERPRETED = 5000
_BATCHES_PER_WORKER = 8


def interpreted_mode() -> modes.Mode:
    """A PyTensor mode that simplifies a graph and runs it with NumPy, with no compilation."""
    rewrites = modes.get_mode("FAST_COMPILE").provided_optimizer.including(
        "canonicalize", "stabilize"
    )
    return modes.Mode(linker=DirectLinker(), optimizer=rewrites)


def double_precision() -> Any:
    """A context in which PyTensor builds graphs of doubles, whatever the user's `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


def _worth_compiling(outputs: Sequence[Any]) -> bool:
    """Whether a thousand calls repay compiling. No timing decides it, so a seed has one answer."""
    variables = list(ancestors(outputs))
    ops = [variable.owner.op for variable in variables if variable.owner is not None]
    if any(isinstance(op, SolverOp) for op in ops):
        return False  # the solver does the work, and is compiled already
    sizes = [math.prod(size or 1 for size in getattr(v.type, "shape", ())) for v in variables]
    sizes += [np.size(v.get_value(borrow=True)) for v in variables if hasattr(v, "get_value")]
    return max(sizes) > _LARGEST_INTERPRETED or any(isinstance(op, Scan) for op in ops)


class _Function:
    """A PyTensor function, made at its first call. Each thread that calls it takes its own copy."""

    def __init__(self, vector: Any, outputs: Sequence[Any], compiled: bool) -> None:
        self.graph, self._compiled = (vector, outputs), compiled
        self._function: Any = None
        self._idle: list[Any] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        # Not every PyTensor function survives pickling, so a worker compiles its own.
        return _Function, (*self.graph, self._compiled)

    def __call__(self, vector: np.ndarray) -> list[np.ndarray]:
        with self._lock:
            function = self._idle.pop() if self._idle else self._another()
        try:
            with np.errstate(all="ignore"):
                return [np.array(value) for value in function(np.array(vector, dtype=float))]
        finally:
            self._idle.append(function)

    def _another(self) -> Any:
        if self._function is not None:
            return self._function.copy()
        vector, outputs = self.graph
        mode = None if self._compiled or _worth_compiling(outputs) else interpreted_mode()
        with _building():
            self._function = compile_graph([vector], list(outputs), mode=mode)
        return self._function


@contextmanager
def _building() -> Iterator[None]:
    # No user sees these graphs, so their variables need not record where they were made.
    with double_precision(), pytensor.config.change_flags(traceback__limit=0), collection_paused():
        yield


class Objective:
    """The log posterior density of a model's free variables, on the unconstrained scale.

    Building one takes seconds. Its copies, which start elsewhere or hold some variables, take none.

    Attributes
    ----------
    start, root, labels
        Where a search starts, any root of the covariance there, and the name of each coordinate.
        They leave out the variables that are `held`.
    """

    def __init__(
        self, model: pm.Model | None, *, jacobian: bool = True, start: Start = None
    ) -> None:
        self.model = model = pm.modelcontext(model)
        if not model.free_RVs:
            raise ValueError("The model has no free parameter to estimate: give one a prior.")
        if discrete := [model.values_to_rvs[v].name for v in model.discrete_value_vars]:
            raise ValueError(
                f"This method needs a continuous model, but {', '.join(discrete)} is discrete. "
                "Sum it out, or use pm.sample."
            )
        if single := [rv.name for rv in model.free_RVs if rv.dtype != "float64"]:
            raise ValueError(
                f"{', '.join(single)} has single precision, too little to find a mode and its "
                'curvature. Set pytensor.config.floatX = "float64" before making the priors.'
            )
        point, values = self._initial_point(start), model.value_vars
        self._whole = self._flat(point)
        self._labels = [
            value.name + (str(list(index)) if index else "")
            for value in values
            for index in np.ndindex(np.shape(point[value.name]))
        ]
        names = [model.values_to_rvs[value].name for value in values]
        self._owners = np.repeat(names, [np.size(point[value.name]) for value in values])
        self.held: tuple[str, ...] = ()
        self.root: np.ndarray | None = None
        if isinstance(start, xr.DataTree):
            self._whole, self.root = self._earlier(start)

        everything = {variable.name: variable for variable in model.unobserved_value_vars}
        self.names = list(get_default_varnames(everything, include_transformed=False))
        with _building():
            graphs = [
                rewrite_pregrad(model.logp(jacobian=jacobian)),
                *map(everything.get, self.names),
            ]
            (logp, *variables), vector = join_nonshared_inputs(point, graphs, values)
            self._with_gradient = _Function(vector, [logp, pt.grad(logp, vector)], False)
            self._with_variables = _Function(vector, [logp, *variables], False)
        ops = [variable.owner.op for variable in ancestors([logp]) if variable.owner is not None]
        self._inexact = any(hasattr(getattr(op, "density", None), "iterative") for op in ops)
        self.anchor = Anchor()

    @cached_property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(~np.isin(self._owners, self.held))

    @property
    def start(self) -> np.ndarray:
        return self._whole[self._free]

    @property
    def labels(self) -> list[str]:
        return [self._labels[index] for index in self._free]

    def where(self, *names: str) -> np.ndarray:
        """The coordinates of these variables, in this order."""
        owners = self._owners[self._free]
        return np.concatenate([np.flatnonzero(owners == name) for name in ("", *names)])

    def at(self, point: np.ndarray, root: np.ndarray | None) -> Self:
        """A copy that starts at this point."""
        moved = copy.copy(self)
        moved._whole, moved.root = self._expanded(point), root
        return moved

    def starting(self, start: Start) -> Self:
        """A copy that starts from these values or from this earlier fit."""
        if isinstance(start, xr.DataTree):
            return self.at(*self._earlier(start))
        return self.at(self._flat(self._initial_point(start))[self._free], None)

    def holding(self, names: Sequence[str]) -> Self:
        """A copy, with no root, in which these variables and no others stay where they start."""
        narrowed = copy.copy(self)
        narrowed.held, narrowed.root = tuple(names), None
        narrowed.__dict__.pop("_free", None)
        return narrowed

    def compiled(self) -> Self:
        """A copy whose gradient is compiled whatever its size, for a sampler's many calls."""
        quick = copy.copy(self)
        quick._with_gradient = _Function(*self._with_gradient.graph, True)
        return quick

    def _initial_point(self, start: Start) -> dict[str, np.ndarray]:
        named = dict(start or {}) if not isinstance(start, xr.DataTree) else {}
        free = [rv.name for rv in self.model.free_RVs]
        if unknown := [str(name) for name in named if str(name) not in free]:
            raise ValueError(
                f"start= names {', '.join(unknown)}, which the model does not have as a free "
                f"variable. It has {', '.join(free)}."
            )
        with _building():
            return make_initial_point_fn(model=self.model, overrides=named)(0)

    def _earlier(self, fit: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
        earlier = fit.children.get("laplace", xr.DataTree()).to_dataset()
        if list(earlier.indexes.get("parameter", [])) != self.labels:
            raise ValueError("start= must be an ehm or inla fit with the same free variables.")
        return earlier["mode"].values, earlier["root"].values

    def _flat(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[value.name]) for value in self.model.value_vars])

    def _expanded(self, vector: np.ndarray) -> np.ndarray:
        whole = self._whole.copy()
        whole[self._free] = vector
        return whole

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus infinity and a zero gradient wherever either is not finite."""
        return self.anchor(self._finite, vector)

    def _finite(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._with_gradient(self._expanded(vector))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient[self._free]
        return -np.inf, np.zeros(len(vector))

    def value_and_variables(self, vector: np.ndarray) -> tuple[float, dict[str, np.ndarray]]:
        """The log density, with the model's variables and deterministics on their own scales."""
        return self._named(self.anchor(self._with_variables, self._expanded(vector)))

    def values_and_variables(
        self, vectors: Sequence[np.ndarray]
    ) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
        """`value_and_variables` of each vector. A cluster's workers each take some."""
        if (cluster := current_cluster()) is None:
            return map(self.value_and_variables, vectors)
        batch = math.ceil(len(vectors) / (_BATCHES_PER_WORKER * len(cluster.workers())))
        function = partial(visit_from, self.anchor.starts, self._with_variables)
        visits = cluster.stream(function, map(self._expanded, vectors), threaded=False, batch=batch)
        return map(self._named, map(self.anchor.counted, visits))

    def _named(self, outputs: list[np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        value, *variables = outputs
        named = dict(zip(self.names, variables, strict=True))
        return (float(value) if np.isfinite(value) else -np.inf), named

    def find_mode(self, *, verify: bool = True, **options: Any) -> Mode:
        """The mode, from the starting values. The options are those of `mode.find_mode`.

        Without `verify`, the curvature is not measured if the start has one.
        """
        climber = InexactClimber if self._inexact else Climber
        if not verify and self.root is not None:
            climber = TrustingClimber if self._inexact else UnverifiedClimber
        function = self.anchor.following(self._finite, climber.least_slack)
        return find_mode(function, self.start, root=self.root, climber=climber, **options)

    def climb(self, stall: float) -> Climber:
        """A search from the starting values that stops once it gains less than `stall`."""
        climber = InexactClimber if self._inexact else Climber
        function = self.anchor.following(self._finite, climber.least_slack)
        best = climber(function, self.start, lambda: None)
        best.climb(self.root, 500, stall)
        return best

    def laplace(self, mode: Mode) -> xr.Dataset:
        """The Laplace approximation N(mode, root root'), on the unconstrained scale."""
        variables = {"mode": ("parameter", mode.point), "root": (("parameter", "axis"), mode.root)}
        return xr.Dataset(variables, {"parameter": self.labels})

    def dataset(self, chains: Sequence[Sequence[Mapping[str, np.ndarray]]]) -> xr.Dataset:
        """Values of the variables, chain by chain, with the model's dims and coords."""
        coords, dims = coords_and_dims_for_inferencedata(self.model)
        stacked = {
            name: np.array([[draw[name] for draw in chain] for chain in chains])
            for name in self.names
        }
        return dict_to_dataset(stacked, coords=coords, dims=dims)

    def tree(self, attrs: Mapping[str, Any], **groups: xr.Dataset) -> xr.DataTree:
        """The groups and the observed data as ArviZ wants them, with `attrs` on top."""
        coords, dims = coords_and_dims_for_inferencedata(self.model)
        if observed := find_observations(self.model):
            groups["observed_data"] = dict_to_dataset(
                observed, coords=coords, dims=dims, sample_dims=[]
            )
        tree = xr.DataTree.from_dict(groups)
        tree.attrs.update(attrs)
        tree["posterior"].attrs.update(attrs)
        return tree
