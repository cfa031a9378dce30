"""A Gaussian process for large data, with the methods of `pm.gp.Marginal` and `pm.gp.HSGP`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector
from scipy import sparse

from swath.custom_ops.mra import (
    GainedLikelihood,
    MRABasis,
    MRAConditional,
    MRALikelihood,
    Source,
    is_constant,
)
from swath.custom_ops.propagation import ObservationModel, PropagatedLikelihood
from swath.distributions.gp.covariances import SolverCovariance, column_roles
from swath.distributions.gp.inputs import (
    as_tensor,
    check_response,
    fixed_value,
    is_random,
    noise_sd,
    per_row,
    unknown_sds,
    while_unchanged,
)
from swath.distributions.gp.latent import check_guess, guided_field
from swath.distributions.gp.likelihoods import DistributionOfField
from swath.distributions.gp.variables import MRANormal
from swath.geometry.chart import as_locations
from swath.geometry.footprints import Footprints, Shapes, check_nodes
from swath.geometry.layout import PartitionLayout, check_prediction_knots
from swath.solvers.mra.field import PriorField
from swath.solvers.mra.solver import MRASolver

_MOST_POINTS_IN_A_COVARIANCE = 20_000


class MRA:
    """A Gaussian process by the multi-resolution approximation, at a cost linear in the data.

    The domain is halved again and again. Knots on each cut carry the dependence between its two
    sides, and within a leaf the covariance is exact.

    Parameters
    ----------
    mean_func, cov_func
        As in `pm.gp`. The covariance is any sum of products of `Matern12`, `Matern32`,
        `Matern52`, `Exponential`, `ExpQuad`, `Periodic`, `Linear`, `ScaledCov`, `Constant` and
        scalars, and of `swath.gp`'s `Same`, `Skewed` and `VaryingSd`.
    knots
        Knots on the smallest cuts. More is closer to the exact process, and slower. By default 12
        in space, or 24 for up to 1,500 Gaussian rows (5,000 if a term is smoother than
        `Matern12`); 32 for up to 8 times; and 24 for more times or three dimensions.
    leaf_size
        The most observations in a leaf. If it holds them all, the process is exact. By default 128,
        but up to 400 Gaussian rows make one leaf.
    geometry
        On the "sphere", X starts with longitude and latitude in degrees, in either longitude
        convention, and lengths are chordal kilometres. Two lengths apply east and north at the
        centre of the data; for data that wrap much of the globe, in the equatorial plane and along
        the polar axis.
    time_dim
        The column of X that is time. By default, one that the covariance keeps apart from space.
        A column in `field * Same(...)` counts as time, as for daily images, if there is no other.
    space_dims
        The columns that are space: by default, those that a covariance takes together. If they are
        given, no column but `time_dim` is taken for time.
    neighbours
        How many of its ancestors' knots, the nearest, a leaf is conditioned on; or "all". By
        default 3.6 times `knots`, and "all" under the schemes "random" and "cube".
    knot_growth
        The factor by which a region has more knots and neighbours than its children: by default
        1.3, or 1.5 where `knots` defaults to 24, or 1 with all neighbours. Growth stops at about
        160 knots, and between 2 and 8 times `knots`.
    knot_scheme, prediction_sites
        "boundary" puts knots on the cuts, "band" to either side of them and beyond the data, and
        "random" anywhere in the region. "cube" takes `prediction_sites` while they last, and then
        the corners of a box inside the region. "places" is "boundary", but a term that does not
        change with time has a knot at every place. Long records at up to 600 places take it by
        default.
    prediction_knots
        The knots of a second, finer partition for `predict`, or 0 for none. By default 96 up to
        25,000 rows, 48 up to 80,000 and 24 up to 300,000; half of that for `Matern12` alone, and
        shared among terms that have knots of their own. Up to 1,000 rows are then one leaf. There
        is none with cycles or footprints.
    splits
        In place of `leaf_size`, how many times to cut along each spatial column and then time, such
        as `(4, 5, 0)`.
    shift
        A positive number moves the cuts. Each gives another partition, to average over.
    angle
        Degrees anticlockwise from the first spatial axis (east). Two lengths then apply along
        that direction and across it. It is a fixed number.
    footprint_nodes
        How many points stand for a footprint: 4, 16, 64, 256 or 1,024. By default 64 for up to 128
        footprints, 16 for up to 10,000, and then 4. Each counts as an observation in `leaf_size`.

    Attributes
    ----------
    coefficient_mean, coefficient_cov
        After `marginal_likelihood` with covariates: tensors for the coefficients' posterior given
        the parameters. The likelihood's own pass computes them.

    Notes
    -----
    The defaults that follow the number of rows, the second partition and the "places" scheme apply
    only if you give none of `knots`, `leaf_size`, `knot_growth`, `neighbours`, `splits` and another
    scheme.

    An ordinary knot is a value of the whole field, which says too little about a term that rows see
    differently. So these terms have knots of their own, each a value of that term alone:

    | Term | Its knots |
    |---|---|
    | `field * Linear(...)`, `ScaledCov(...)` | A copy of the ordinary knots |
    | `Same(...)` | One for each level, in the smallest region that holds its rows. This is exact |
    | `field * Same(...)` | Each level's rows nearest the cut |
    | `field * Periodic(...)` | A copy at each of 4 phases, and more above 25 `knots` |
    | `Periodic(...)` | 24 phases, or with `Same` 8 for each level |

    Terms with the same multiplier, labels and period share knots. A random period places its phases
    at the value where PyMC starts it. A multiplier or a group never steers the cuts, and beside
    one, time steers them only if some term fades with it.

    A new point may have any level, anywhere. If its leaf has no row of that level, the data are
    solved once more with that level's knots handed down. `prior` carries every level in every
    region; there, draws of an unseen level are independent between leaves.

    Examples
    --------
    >>> with pm.Model():
    ...     eta, ls, sigma = (pm.LogNormal(name) for name in ("eta", "ls", "sigma"))
    ...     gp = swath.gp.MRA(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls))
    ...     gp.marginal_likelihood("y", X=xy, y=y, sigma=sigma)
    ...     idata = pm.sample()
    ...     gp.conditional("f", Xnew=grid)
    ...     draws = pm.sample_posterior_predictive(idata, var_names=["f"])
    """

    def __init__(
        self,
        *,
        mean_func: Any = None,
        cov_func: Any,
        knots: int | None = None,
        leaf_size: int | None = None,
        geometry: Literal["plane", "sphere"] = "plane",
        time_dim: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
        knot_scheme: Literal["boundary", "band", "places", "random", "cube"] = "boundary",
        prediction_sites: Any = None,
        splits: Sequence[int] | None = None,
        shift: int = 0,
        angle: float = 0.0,
        space_dims: Sequence[int] | None = None,
        footprint_nodes: int | None = None,
        prediction_knots: int | None = None,
    ) -> None:
        self.mean_func = pm.gp.mean.Zero() if mean_func is None else mean_func
        self.cov_func = cov_func
        self._covariance = SolverCovariance(cov_func)
        self._layout = PartitionLayout(
            knots=knots,
            leaf_size=leaf_size,
            geometry=geometry,
            time_dim=time_dim,
            neighbours=neighbours,
            knot_growth=knot_growth,
            knot_scheme=knot_scheme,
            splits=None if splits is None else tuple(splits),
            prediction_sites=prediction_sites,
            shift=shift,
            space_dims=None if space_dims is None else tuple(space_dims),
            angle=angle,
        )
        self._nodes = check_nodes(footprint_nodes)
        self._prediction_knots = check_prediction_knots(prediction_knots)
        self._finer: Callable[[], MRASolver] | None = None
        self._source: Source | None = None
        self._inputs: list[Any] = []
        self._sigma: Any = None

    @property
    def solver(self) -> MRASolver:
        """The NumPy solver that `marginal_likelihood` or `prior` built."""
        return self._used().solver

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any = None,
        *,
        likelihood: Callable[[Any], Any] | ObservationModel | None = None,
        covariates: Any = None,
        coefficient_sd: Any = None,
        jitter: float = 0.0,
        footprint: Any = None,
        gain: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Observe data that depend on f = mean + covariates @ coefficients + field.

        The field and the coefficients are integrated out: exactly for Gaussian noise, and by
        expectation propagation for any other likelihood. `pm.compute_log_likelihood` gives each
        datum's density given all the others, which is what `az.loo` needs. So does
        `model.compile_logp(sum=False)`. Those terms do not add up to the joint density, which the
        model and `pm.logp` use. That is minus infinity where the covariance cannot be factored.

        Parameters
        ----------
        name
            Of the observed variable.
        X, y
            The locations, one in each row, and a value at each. Neither may have gaps.
        sigma
            For Gaussian data, the noise's sd: one, or one for each row.
        likelihood
            In place of `sigma`, a function from f to an unnamed PyMC distribution with a value
            for each row. It may use the model's other variables, but only that row's value of f.
            Where a parameter moves the edge of the support, its gradient comes from differences.
        covariates, coefficient_sd
            A matrix with a row for each location. Its coefficients are independent
            N(0, `coefficient_sd`²), with one sd or one for each, known or random. Confounded
            columns are allowed.
        jitter
            Added to the variance of Gaussian noise.
        footprint
            A disc's diameter, or for each row a shapely polygon, a diameter, or None for a point.
            The field is averaged over it. The mean and the covariates are taken as they are given.
        gain
            For Gaussian data, a positive multiplier of f: one, or one for each row.
        **kwargs
            For the variable, such as `dims`.

        Returns
        -------
        The observed variable.

        Examples
        --------
        >>> gp.marginal_likelihood(
        ...     "y", X=xy, y=counts, likelihood=lambda f: pm.Poisson.dist(people * pm.math.exp(f))
        ... )
        """
        if (sigma is None) == (likelihood is None) or (jitter and sigma is None):
            raise ValueError(
                "Give either sigma, with any jitter, for Gaussian noise, or likelihood for other "
                "data."
            )
        if gain is not None and sigma is None:
            raise ValueError("gain goes with sigma. Under likelihood=, multiply f in the function.")
        unknown = is_random(coefficient_sd)
        known_sd = 1.0 if unknown else coefficient_sd
        solver = self._build(X, footprint, covariates, known_sd, is_gaussian=likelihood is None)
        parameters = self.kernel_parameters
        values = check_response(y, solver.size)
        if unknown:
            sds = unknown_sds(coefficient_sd, len(solver.rotation))
            if self.kernel.multipliers:
                parameters = pt.concatenate([parameters, pt.stack(sds)])
            else:
                parameters = MakeVector("float64")(*parameters.owner.inputs, *sds)
        parameters = while_unchanged(
            parameters, X=X, covariates=covariates, coefficient_sd=known_sd
        )
        mean = per_row("The mean", self.mean_func(as_tensor(X)), solver.size)

        law: MRALikelihood | GainedLikelihood | PropagatedLikelihood
        if likelihood is None:
            self._sigma = noise_sd(sigma)
            own = [per_row("sigma", self._sigma**2 + jitter, solver.size)]
            equal_noise = self._sigma.ndim == 0
            fixed_rows = is_constant(mean) and (equal_noise or is_constant(*own))
            law = MRALikelihood(solver, self.kernel, equal_noise, fixed_rows)
            if gain is not None:
                own.append(per_row("gain", gain, solver.size))
                law = GainedLikelihood(MRALikelihood(solver, self.kernel))
        else:
            if not isinstance(likelihood, ObservationModel):
                likelihood = DistributionOfField(likelihood, values)
            self._sigma, own = None, list(likelihood.parameters)
            law = PropagatedLikelihood(MRALikelihood(solver, self.kernel), likelihood)
        observed = MRANormal(name, mean, parameters, *own, law=law, observed=y, **kwargs)
        value = pm.modelcontext(None).rvs_to_values[observed]
        value.tag.by_row = True
        self._source, self._inputs = law, law.given(value, mean, parameters, *own)
        _, self.coefficient_mean, self.coefficient_cov = law(*self._inputs)
        return observed

    def prior(
        self,
        name: str,
        X: Any,
        *,
        guess: Any = None,
        guess_sd: Any = None,
        dims: Any = None,
        footprint: Any = None,
    ) -> Any:
        """The latent field at X, for MCMC with no approximation but the MRA itself.

        It is the sparse basis times standard normal weights, which are named `name`_weights.
        `marginal_likelihood` is much faster wherever each datum depends on one value of the field.

        Parameters
        ----------
        name, dims
            Of the field's deterministic.
        X, footprint
            The locations, one in each row, and any areas to average over, as for
            `marginal_likelihood`.
        guess, guess_sd
            Each row's own estimate of the field, mean included, and its standard error. Give them
            when the data say much, as large counts do, and the weights mix slowly. They change
            how the posterior is sampled and not what it is, but rule out prior draws.

        Returns
        -------
        The field, mean included.
        """
        solver, mean = self._build(X, footprint, everywhere=True), self.mean_func(as_tensor(X))
        guided = guess is not None or guess_sd is not None
        guide = check_guess(guess, guess_sd, solver.size) if guided else ()
        basis = MRABasis(solver, self.kernel)
        parameters = while_unchanged(self.kernel_parameters, X=X)
        weights = pm.Normal(f"{name}_weights", shape=solver.site_count)
        if guided:
            field, weights = guided_field(name, basis, parameters, weights, mean, *guide)
        else:
            field = mean + basis(parameters, weights)
        self._source, self._inputs, self._sigma = basis, [parameters, weights], None
        return pm.Deterministic(name, field, dims=dims)

    def conditional(
        self,
        name: str,
        Xnew: Any,
        pred_noise: bool = False,
        *,
        covariates: Any = None,
        sigma: Any = None,
        footprint: Any = None,
        **kwargs: Any,
    ) -> Any:
        """A variable for the process at new points, for `pm.sample_posterior_predictive`.

        Under `likelihood=` it is f, from which any distribution of new data can be built.

        Parameters
        ----------
        name
            Of the variable. Add it after sampling: its density is dense and has no gradient.
        Xnew, covariates, footprint
            The new points, their rows of covariates, and any areas to average over.
        pred_noise, sigma
            Whether to add Gaussian noise, and its sd: by default the data's, if they have one.
        **kwargs
            For the variable, such as `dims`.

        Returns
        -------
        The variable, with a value for each new point.
        """
        law, mean, inputs = self._at(Xnew, pred_noise, covariates, sigma, footprint)
        return MRANormal(name, mean, *inputs, law=law, **kwargs)

    def predict(
        self,
        Xnew: Any,
        point: Mapping[str, Any] | None = None,
        diag: bool = False,
        pred_noise: bool = False,
        *,
        covariates: Any = None,
        sigma: Any = None,
        footprint: Any = None,
        model: pm.Model | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of `conditional`, at the values of the variables in `point`.

        Parameters
        ----------
        Xnew, pred_noise, covariates, sigma, footprint
            As for `conditional`.
        point
            The parameters by name, on their own scales.
        diag
            Whether to give the variances alone, as many new points need.
        model
            By default, that of the enclosing `with` block.

        Returns
        -------
        The mean, and the covariance or the variances.
        """
        law, mean, inputs = self._at(Xnew, pred_noise, covariates, sigma, footprint)
        mean, *inputs = _evaluate([mean, *inputs], point, model)
        points = len(law.footprints.weights if law.footprints else mean)
        if not diag and points > _MOST_POINTS_IN_A_COVARIANCE:
            raise ValueError(
                f"The covariance of {points:,} points is too large. Use diag=True for their "
                "variances, or gp.conditional for joint draws."
            )
        centre, spread = law.moments(inputs, diag, self._finer() if self._finer else None)
        return mean + centre, spread

    def sparse_basis(
        self, point: Mapping[str, Any] | None = None, *, model: pm.Model | None = None
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The approximation as matrices: the process at X has covariance F Γ F'.

        Parameters
        ----------
        point, model
            As for `predict`.

        Returns
        -------
        The basis F, and its weights' covariance Γ.
        """
        solver = self.solver
        kernel = self.kernel.with_parameters(*_evaluate([self.kernel_parameters], point, model))
        return PriorField(solver, kernel, np.zeros(solver.site_count)).sparse_basis()

    def _build(
        self,
        X: Any,
        footprint: Any,
        covariates: Any = None,
        coefficient_sd: Any = None,
        everywhere: bool = False,
        is_gaussian: bool = False,
    ) -> MRASolver:
        locations, layout = as_locations(fixed_value("X", X)), self._layout
        time_dim, columns = layout.time_dim, locations.shape[1]
        if time_dim is not None and -columns <= time_dim < 0:
            time_dim += columns
        elif time_dim is not None and not 0 <= time_dim < columns:
            raise ValueError(f"time_dim is {time_dim}, but X has only {columns} columns.")
        self._translation = translation = self._covariance.at(locations)
        self.kernel, self.kernel_parameters = translation.form, translation.parameters
        if (space_dims := layout.space_dims) is None:
            space_dims, time_dim = column_roles(self.kernel, layout.geometry, time_dim, columns)
        elif not (space_dims and set(space_dims) <= set(range(columns))):
            raise ValueError(f"space_dims must name columns from 0 to {columns - 1}: {space_dims}.")
        if (wanted := layout.prediction_sites) is not None:
            wanted = translation.extended(as_locations(wanted), known=True)
        space = [column for column in space_dims if column != time_dim]
        layout = replace(layout, space_dims=space_dims, time_dim=time_dim, prediction_sites=wanted)
        areas, rows = self._footprints(footprint, locations, space), len(locations)
        on = partial(
            MRASolver,
            translation.X,
            covariates=fixed_value("covariates", covariates),
            coefficient_sd=fixed_value("coefficient_sd", coefficient_sd),
            footprints=areas,
            kernel=self.kernel,
            everywhere=everywhere,
        )
        if (knots := self._prediction_knots) is None and areas is None:
            knots = self.kernel.prediction_knots(layout, translation.X)
        if areas is None:
            layout = layout.for_long_records(locations, bool(knots))
            layout = layout.for_few_rows(rows, self.kernel.is_smooth) if is_gaussian else layout
        solver = on(layout)
        # The weights of a latent field belong to one partition.
        self._finer = partial(on, layout.finer(knots, rows)) if knots and not everywhere else None
        for factor in self.kernel.factors:
            solver.partition.chart.axes(factor.dims)
        return solver

    def _footprints(self, footprint: Any, X: np.ndarray, space: Sequence[int]) -> Footprints | None:
        if footprint is None or isinstance(footprint, Footprints):
            return footprint
        xy, geometry = X[:, list(space)], self._layout.geometry
        shapes = Shapes.read(fixed_value("footprint", footprint), xy, geometry)
        return shapes.footprints(xy, geometry, self._nodes)

    def _used(self) -> Source:
        if self._source is None:
            raise ValueError("Call gp.marginal_likelihood or gp.prior first.")
        return self._source

    def _at(
        self, Xnew: Any, pred_noise: bool, covariates: Any, sigma: Any, footprint: Any
    ) -> tuple[MRAConditional, Any, list[Any]]:
        source, Xnew = self._used(), as_tensor(Xnew)
        # Bad points are refused now, not in the middle of sampling.
        known = self._translation.extended(as_locations(fixed_value("Xnew", Xnew)), known=True)
        source.solver.locate(known, fixed_value("covariates", covariates))
        space = source.solver.partition.chart.space
        law = MRAConditional(source, self._footprints(footprint, known, space))
        Xnew = Xnew if law.footprints is None else while_unchanged(Xnew, Xnew=Xnew)
        rows = Xnew.shape[0] if Xnew.type.shape[0] is None else Xnew.type.shape[0]
        sigma = self._sigma if sigma is None else noise_sd(sigma)
        if pred_noise and (sigma is None or (sigma is self._sigma and sigma.squeeze().ndim)):
            raise ValueError(
                "The data have no single level of Gaussian noise, so pred_noise needs sigma=. For "
                "other data, build their distribution on gp.conditional."
            )
        noise = per_row("sigma", sigma**2 if pred_noise else 0.0, rows)
        design = pt.zeros((rows, 0)) if covariates is None else as_tensor(covariates)
        mean = per_row("The mean", self.mean_func(Xnew), rows)
        located = self._translation.extended(Xnew)
        return law, mean, [located, design, noise, *self._inputs]


def _evaluate(
    outputs: list[Any], point: Mapping[str, Any] | None, model: pm.Model | None
) -> list[np.ndarray]:
    """The tensors' values, with the model's variables taken from `point`."""
    model, point = pm.modelcontext(model), {} if point is None else point
    given = [v for v in (*model.free_RVs, *model.deterministics) if v.name in point]
    needed = set(ancestors(outputs, blockers=given))
    missing = [v.name for v in model.free_RVs if v in needed and v not in given]
    if missing:
        raise ValueError(f"point needs values for {', '.join(missing)}.")
    given = [v for v in given if v in needed]
    function = compile_graph(given, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    return function(*(np.asarray(point[v.name], dtype=v.dtype) for v in given))
