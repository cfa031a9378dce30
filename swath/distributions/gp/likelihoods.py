"""Any PyMC distribution of the field, as a likelihood for expectation propagation.

The distribution's log density is split in two. What does not depend on the field stays in the
model's graph, and is computed once for each value of the parameters. The rest becomes a function of
many values of the field for any choice of rows, which the quadrature calls.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from swath.distributions.gp.graphs import NumPyFunction, independent_parts, row_by_row
from swath.solvers.propagation import panels
from swath.solvers.propagation.likelihood import Tilt

_EXAMPLE = "such as lambda f: pm.Poisson.dist(pm.math.exp(f))"
_STEP, _MOST_DIFFERENCES = 1e-3, 20
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


class DistributionOfField:
    """The `ObservationModel` of a function from the field to an unnamed PyMC distribution."""

    def __init__(self, likelihood: Callable[[Any], Any], y: np.ndarray) -> None:
        self._field = field = pt.tensor("field", dtype="float64", shape=(len(y),))
        self._y = field.type("y")
        self._own, self._distribution, self.parameters = _detach(_distribution(likelihood, field))
        logp = row_by_row(pm.logp(self._distribution, self._y, warn_rvs=False), field)
        self._parts = independent_parts(logp, field)
        values = _at_the_start(self.inputs(pt.as_tensor(y), self.parameters))
        self.by_row = [value.shape[:1] == y.shape for value in values]
        self._free = [
            index
            for index, part in enumerate(self._parts)
            if part.dtype.startswith("float") and set(ancestors([part])) & set(self._own)
        ]
        try:
            with pytensor.config.change_flags(cxx=""):  # or folding constants compiles C code
                self._logp, self._score = self._for_any_rows(logp)
            separate = self._rows_are_separate(values)
        except (ValueError, IndexError, AssertionError):
            separate = False
        if not separate:
            raise ValueError(
                "likelihood must treat each row alone: a row's distribution may depend on the "
                "field only through that row's own value. Leave out shape= and size=, and for "
                "rows that are tied together use gp.prior."
            )
        self._check_support(y, values)
        self._by_differences = not self._mean_score_serves(y, values)

    def inputs(self, y: Variable, parameters: Sequence[Variable]) -> list[Variable]:
        given = zip([self._y, *self._own], [y, *parameters], strict=True)
        replacements = {a: a.type.filter_variable(b) for a, b in given}
        return graph_replace(self._parts, replacements, strict=False)

    def simulate(
        self, field: np.ndarray, parameters: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        given = zip([self._field, *self._own], [field, *parameters], strict=True)
        constants = {a: a.type.filter_variable(pt.constant(b)) for a, b in given}
        fixed = graph_replace(self._distribution, constants, strict=False)
        return pm.draw(fixed, random_seed=rng, mode=_INTERPRETED).astype(float)

    def tilt(
        self, inputs: Sequence[np.ndarray], mean: np.ndarray, variance: np.ndarray, score: bool
    ) -> Tilt:
        tilted = self._integrate(inputs, mean, variance)
        if not score:
            return tilted.tilt
        scores: list[np.ndarray | None] = [None] * len(inputs)
        if self._by_differences:
            gradients = [self._differences(inputs, index, mean, variance) for index in self._free]
        else:
            gradients = self._mean_scores(inputs, tilted)
        for index, gradient in zip(self._free, gradients, strict=True):
            scores[index] = gradient
        return tilted.tilt._replace(scores=scores)

    def _integrate(
        self, inputs: Sequence[np.ndarray], mean: np.ndarray, variance: np.ndarray
    ) -> panels.Tilted:
        def log_density(rows: np.ndarray, field: np.ndarray) -> np.ndarray:
            return self._logp(field, *self._chosen(inputs, rows))[0]

        return panels.integrate(log_density, mean, variance)

    def _mean_scores(self, inputs: Sequence[np.ndarray], tilted: panels.Tilted) -> list[np.ndarray]:
        gradients = self._score(tilted.field, tilted.weights, *self._chosen(inputs, tilted.rows))
        for place, index in enumerate(self._free):
            if self.by_row[index]:
                by_panel, gradients[place] = gradients[place], np.zeros(inputs[index].shape)
                np.add.at(gradients[place], tilted.rows, by_panel)
        return gradients

    def _differences(
        self, inputs: Sequence[np.ndarray], index: int, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The gradient in one input. Rows are separate, so they can all move at once."""
        value, by_row = inputs[index], self.by_row[index]
        gradient = np.zeros(value.shape)
        for place in np.ndindex(value.shape[by_row:]):
            at, step = (..., *place), np.zeros(value.shape)
            step[at] = _STEP * np.where(value[at] == 0, 1.0, np.abs(value[at]))
            up, down = (
                self._integrate([*inputs[:index], moved, *inputs[index + 1 :]], mean, variance)
                for moved in (value + step, value - step)
            )
            slopes = (up.tilt.value - down.tilt.value) / (2 * step[at])
            slopes = np.where(np.isfinite(value[at]), slopes, 0.0)
            gradient[at] = slopes if by_row else slopes.sum()
        return gradient

    def _mean_score_serves(self, y: np.ndarray, inputs: Sequence[np.ndarray]) -> bool:
        """It fails where a parameter moves the edge of the support, or PyMC's gradient is NaN."""
        rows = np.argsort(y)[np.linspace(0, len(y) - 1, 8).astype(int)]
        inputs, mean, variance = self._chosen(inputs, rows), np.zeros(8), np.full(8, 4.0)
        with np.errstate(all="ignore"):
            tilted = self._integrate(inputs, mean, variance)
            for index, score in zip(self._free, self._mean_scores(inputs, tilted), strict=True):
                if np.prod(score.shape[self.by_row[index] :]) > _MOST_DIFFERENCES:
                    continue
                slopes = self._differences(inputs, index, mean, variance)
                error = np.abs(score - slopes)[np.isfinite(slopes)]
                if not np.all(error <= 0.01 * np.abs(slopes[np.isfinite(slopes)]).max(initial=0.1)):
                    return False
        return True

    def _chosen(self, inputs: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        return [x[rows] if own else x for x, own in zip(inputs, self.by_row, strict=True)]

    def _for_any_rows(self, logp: Variable) -> tuple[NumPyFunction, NumPyFunction]:
        """The log density at (node, panel) values, and the gradient of a weighted sum of it."""
        slots, replacements = [], {}
        for part, own in zip(self._parts, self.by_row, strict=True):
            shape = (None, *part.type.shape[1:]) if own else part.type.shape
            slots.append(pt.tensor(dtype="float64", shape=shape))
            replacements[part] = slots[-1].astype(part.dtype)
        vector, field, weights = pt.dvector(), pt.dmatrix(), pt.dmatrix()
        logp = vectorize_graph(logp, replacements | {self._field: vector})
        logp = vectorize_graph(logp, {vector: field})
        values = NumPyFunction([field, *slots], [logp])
        total, free = rewrite_pregrad((weights * logp).sum()), [slots[i] for i in self._free]
        gradients = pt.grad(total, free, disconnected_inputs="ignore") if free else []
        return values, NumPyFunction([field, weights, *slots], gradients)

    def _check_support(self, y: np.ndarray, inputs: Sequence[np.ndarray]) -> None:
        field = np.vstack([np.broadcast_to([[-3.0], [0.5], [3.0]], (3, len(y))), y])
        with np.errstate(all="ignore"):
            impossible = ~np.isfinite(self._logp(field, *inputs)[0]).any(axis=0)
        if self._distribution.dtype.startswith(("int", "uint")):
            impossible |= y != np.round(y)
        if impossible.any():
            first = np.argmax(impossible)
            raise ValueError(
                f"At the model's initial point, the likelihood cannot produce {impossible.sum():,} "
                f"of the values in y, such as {y[first]:g} in row {first}. Drop those rows, or "
                "use a distribution that has them in its support."
            )

    def _rows_are_separate(self, inputs: Sequence[np.ndarray]) -> bool:
        """Whether some of the rows, in another order, have the densities that they had."""
        rng, size = np.random.default_rng(0), self._field.type.shape[0]
        field, rows = rng.uniform(0.1, 0.9, (2, size)), rng.permutation(size)[: max(size - 1, 1)]
        with np.errstate(all="ignore"):
            (whole,) = self._logp(field, *inputs)
            (some,) = self._logp(field[:, rows], *self._chosen(inputs, rows))
        return np.allclose(whole[:, rows], some, rtol=1e-9, equal_nan=True)


def _distribution(likelihood: Callable[[Any], Any], field: Variable) -> Variable:
    if not callable(likelihood) or isinstance(likelihood, Variable | type):
        raise ValueError(f"likelihood must be a function of the field, {_EXAMPLE}.")
    result = likelihood(field)
    if not isinstance(result, Variable) or field not in ancestors([result]):
        raise ValueError(f"likelihood must return a distribution that uses the field, {_EXAMPLE}.")
    named = set(pm.modelcontext(None).named_vars.values())
    if field in ancestors(named):
        raise ValueError(
            "likelihood must not add variables of the field to the model, since the field is "
            f"integrated out. Build the model again with .dist, {_EXAMPLE}."
        )
    unnamed = set(ancestors([result], blockers=named)) - named
    if not any(v.owner and isinstance(v.owner.op, MeasurableOp) for v in unnamed):
        raise ValueError(f"likelihood must return a distribution, not a number: {_EXAMPLE}.")
    if result.ndim != 1 or result.type.shape[0] not in (None, field.type.shape[0]):
        raise ValueError(
            f"likelihood must give one value for each of the {field.type.shape[0]} rows, not "
            f"shape {result.type.shape}."
        )
    return result


def _detach(distribution: Variable) -> tuple[list[Variable], Variable, list[Variable]]:
    """New inputs, the distribution of those, and the model's variables that they stand for."""
    named = set(pm.modelcontext(None).named_vars.values())
    sources = [
        variable
        for variable in ancestors([distribution], blockers=named)
        if variable in named or isinstance(variable, TensorSharedVariable)
    ]
    own = [pt.tensor(dtype="float64", shape=source.type.shape) for source in sources]
    replacements = {a: b.astype(a.dtype) for a, b in zip(sources, own, strict=True)}
    detached = graph_replace(distribution, replacements) if own else distribution
    return own, detached, [source.astype("float64") for source in sources]


def _at_the_start(tensors: Sequence[Variable]) -> list[np.ndarray]:
    """Their values at the model's initial point."""
    model = pm.modelcontext(None)
    function = model.compile_fn(
        model.replace_rvs_by_values(tensors),
        inputs=model.value_vars,
        mode=_INTERPRETED,
        on_unused_input="ignore",
    )
    with np.errstate(all="ignore"):
        return [np.asarray(value, dtype=float) for value in function(model.initial_point(0))]
