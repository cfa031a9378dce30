"""Terms that a user adds to `pymc_model`, carried into the samplers of a random effects process."""

from dataclasses import replace
from functools import partial
from typing import Any

import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from swath.models.hierarchy import Hierarchy
from swath.models.sre.process import RandomEffects

# The samplers treat these as Gaussian, so no further term can bear on them.
_WEIGHTS = ("weights", "coefficients_standardised")


def with_added_terms(hierarchy: Hierarchy, field: RandomEffects) -> RandomEffects:
    """The field with the user's terms in its parameters. Any other term is refused."""
    terms = hierarchy.added()
    if not terms:
        return field
    if field.covariance != "structured":
        hierarchy.refuse_terms(terms, "none under an unstructured covariance")
    model = hierarchy.pymc_model
    barred = {*hierarchy.added("free_RVs"), *model.observed_RVs}
    barred |= {model[name] for name in _WEIGHTS if name in model}

    def is_carried(term: Any) -> bool:
        inputs = term.owner.inputs if term in model.observed_RVs else [term]
        return barred.isdisjoint(ancestors(inputs))

    hierarchy.refuse_terms(
        [term for term in terms if not is_carried(term)],
        "only potentials and observations that depend on the variances, the ranges and the data "
        "model's parameters",
    )
    return replace(field, extend=partial(_copy_terms, model, terms))


def _copy_terms(source: pm.Model, terms: list[Any]) -> None:
    """Add the terms to the current model, which has free variables of the same names."""
    target = pm.modelcontext(None)
    twins = {source[rv.name]: rv for rv in target.free_RVs}
    for number, term in enumerate(terms):
        (twin,) = graph_replace([term], twins, strict=False)
        density = pm.logp(twin, source.rvs_to_values[term]) if term in source.observed_RVs else twin
        pm.Potential(f"added_{number}", density)
