"""Models and fits as a notebook shows them."""

from collections.abc import Sequence
from html import escape

import pandas as pd
import xarray as xr

from swath.results.fittable import Fittable
from swath.results.summary import describe_fit


def model_html(model: Fittable, methods: Sequence[str]) -> str:
    """The formula, the data, and what the user changed."""
    facts = {
        "Observations": f"{len(model.observed):,}",
        "Gaps": f"{model._gaps.sum():,}",
        "Mask": model.mask,
        "Coordinates": f"{', '.join(model.coords)}, on the {model.geometry}",
        "Time": model.time,
        "Methods": ", ".join(methods),
        "Your priors": ", ".join(model.priors),
        "Added terms": ", ".join(model._hierarchy.term_names()),
    }
    rows = "".join(
        f'<tr><th>{name}</th><td style="text-align: left">{escape(fact)}</td></tr>'
        for name, fact in facts.items()
        if fact
    )
    return f"<div>{_heading(model)}<table>{rows}</table></div>"


def fit_html(model: Fittable, idata: xr.DataTree, parameters: pd.DataFrame) -> str:
    """The method and its diagnostics above the parameters, with any failure in red."""
    lines = [escape(line) for line in describe_fit(idata).splitlines()]
    if not idata.attrs.get("converged", 1):
        lines[-1] = f'<strong style="color: #c62828">{lines[-1]}</strong>'
    table = parameters.rename_axis(None).to_html(float_format="{:.4g}".format, na_rep="-", border=0)
    return f"<div>{_heading(model)}<p>{'<br>'.join(lines)}</p>{table}</div>"


def _heading(model: Fittable) -> str:
    name = f"<strong>{type(model).__name__}</strong> <code>{escape(model.formula)}</code>"
    return f"<p>{name}<br><code>{escape(model._choices())}</code></p>"
