"""Multivariate adaptive regression splines as a PyMC building block."""

from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable

from swath.custom_ops.mars import SplineSurface
from swath.distributions.mars_step import ReversibleJump
from swath.distributions.mars_table import TermTable
from swath.solvers.mars.prior import TermPrior, term_prior
from swath.solvers.mars.terms import SIGN, evaluate, field_names

if ReversibleJump not in STEP_METHODS:
    STEP_METHODS.append(ReversibleJump)


class MARS:
    """A surface made of an unknown number of hinge functions and their products.

    f(x) = w₀ + Σₕ wₕ Πᵣ max(±(x[vₕᵣ] − tₕᵣ), 0), with a few hinges to a term. The number
    of terms, their inputs, signs and knots are all sampled: `pm.sample()` assigns them a
    reversible-jump step, and leaves the rest of the model to NUTS.

    Each choice of a term's inputs, repeats allowed, is equally likely: for p inputs and order 2
    there are p(p + 3)/2. A knot is any distinct value of its input.

    Parameters
    ----------
    name
        The name of the surface.
    X
        The inputs, one row per point: an array, a DataFrame or `pm.Data`. Their distinct
        values, as they are now, become the possible knots. With `pm.Data`, `pm.set_data` and
        `pm.sample_posterior_predictive` predict at other points.
    sigma
        The prior sd of the weights, with every input scaled to unit width. A number or a
        random variable. If left out it is learned, as `<name>_sigma` ~ LogNormal(1, 3).
    mean_terms, max_terms
        The number of terms is Poisson with this mean, truncated at this maximum.
    max_order
        The most hinges in a term: 1 for an additive surface, 2 for pairwise interactions.
    dims
        The dimension of the surface.

    Returns
    -------
    The surface at the rows of `X`. The call also adds these to the model.

    `<name>_count`
        The number of terms.
    `<name>_terms`
        The table that holds the whole state. It has a row for the constant and for each term, with
        the fields `input`, `sign`, `knot`, `input_2`, `sign_2`, `knot_2` and `weight`, in the
        inputs' own units. Higher orders add `input_3` and so on before the weight. A sign of 0
        marks an absent hinge. Rows are shuffled at every draw, so judge convergence by the surface.

    Sampling
    --------
    The step takes any likelihood. It tries 12 births, deaths and changes of a term at each draw,
    with new terms from the prior; `pm.sample(reversible_jump={"jumps": 30})` tries more. It reports
    the running rates `accept_birth`, `accept_death`, `accept_change` and `accept_weights`. nutpie
    cannot run beside another step, so PyMC uses its own NUTS.

    Examples
    --------
    >>> with pm.Model():
    ...     f = swath.MARS("f", X)
    ...     pm.Normal("y", f, pm.HalfNormal("noise"), observed=y)
    ...     idata = pm.sample()
    >>> draws = swath.MARS.surface(idata.posterior["f_terms"], X_new)  # (chain, draw, point)
    """

    def __new__(
        cls,
        name: str,
        X: Any,
        *,
        sigma: Any = None,
        mean_terms: float = 4.0,
        max_terms: int = 30,
        max_order: int = 2,
        dims: Any = None,
    ) -> Any:
        model = pm.modelcontext(None)
        X = _as_matrix(X)
        prior = _prior(X, sigma, mean_terms, max_terms, max_order)
        if sigma is None:
            sigma = pm.LogNormal(f"{name}_sigma", 1.0, 3.0, initval=np.e)
        rows = model.name_for(f"{name}_term")
        fields = field_dimension(max_order)
        model.add_coords({rows: range(max_terms + 1), fields: field_names(max_order)})
        table = TermTable(f"{name}_terms", prior, sigma, dims=(rows, fields))
        pm.Deterministic(f"{name}_count", pt.neq(table[:, SIGN], 0).sum())
        return pm.Deterministic(name, SplineSurface()(table, X), dims=dims)

    @staticmethod
    def dist(
        X: Any,
        *,
        sigma: Any = 1.0,
        mean_terms: float = 4.0,
        max_terms: int = 30,
        max_order: int = 2,
    ) -> Any:
        """The distribution of the table of terms, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        X, sigma, mean_terms, max_terms, max_order
            As for the class, except that `sigma` is not learned: it defaults to 1.
        """
        return TermTable.dist(_prior(_as_matrix(X), sigma, mean_terms, max_terms, max_order), sigma)

    @staticmethod
    def surface(terms: Any, X: Any) -> Any:
        """The surface that a table of terms describes, at the rows of `X`.

        Parameters
        ----------
        terms
            Draws of `<name>_terms`, with shape (..., row, field); or the model's variable itself.
        X
            The inputs, in the order in which they were fitted.

        Returns
        -------
        For draws, an array of shape (..., len(X)). For the variable, a tensor.
        """
        if isinstance(terms, Variable):
            return SplineSurface()(terms, _as_matrix(X))
        return evaluate(terms, _values(_as_matrix(X)))


def field_dimension(max_order: int) -> str:
    """The name of a table's last axis. Tables of different widths may be in one model."""
    return "term_field" if max_order <= 2 else f"term_field_{max_order}"


def _as_matrix(X: Any) -> Any:
    if not isinstance(X, Variable):
        X = np.asarray(X, dtype=float)
    elif rvs_in_graph(X):
        raise ValueError("X depends on a random variable. The inputs of MARS must be data.")
    if X.ndim not in (1, 2):
        raise ValueError(f"X needs a row per point and a column per input, not {X.ndim} axes.")
    return X[:, None] if X.ndim == 1 else X


def _values(X: Any) -> np.ndarray:
    return X.eval(mode="FAST_COMPILE") if isinstance(X, Variable) else X


def _prior(X: Any, sigma: Any, mean_terms: float, max_terms: int, max_order: int) -> TermPrior:
    if isinstance(sigma, Real) and not 0 < float(sigma) < np.inf:
        raise ValueError(f"sigma must be a positive number, not {sigma!r}.")
    return term_prior(_values(X), mean_terms, max_terms, max_order)
