"""A fit in words and in a table."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from swath.results.predictive import Summary, draws_summary

_METHODS = {
    "ehm": "estimates plugged in",
    "inla": "Laplace approximation and importance sampling",
    "bhm": "MCMC",
}
_DIAGNOSTICS = {
    "pareto_k": "Pareto k {:.2f}",
    "r_hat": "R-hat {:.3f}",
    "ess": "effective sample size {:.0f}",
    "divergences": "{} divergences",
    "log_evidence": "log evidence {:.2f}",
}


def parameter_table(idata: xr.DataTree, names: list[str], interval: float) -> pd.DataFrame:
    """Mean, sd and interval of each value. A plugged-in estimate has only the first."""
    posterior = idata["posterior"].to_dataset()
    conditional = idata.children.get("empirical_posterior", xr.DataTree()).to_dataset()
    tables = []
    for name in names:
        variable = (conditional if name in conditional else posterior)[name]
        first = variable.isel(chain=0, draw=0, drop=True)
        draws = variable.values.reshape(-1, first.size).astype(float)
        cells = product(*(first[dim].values.astype(str) for dim in first.dims))
        labels = [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells]
        columns = draws_summary(draws, interval) if len(draws) > 1 else {"mean": draws[0]}
        if name in conditional and name in posterior:
            columns["mean"] = posterior[name].values.ravel()
        if idata.attrs["method"] == "bhm":
            columns |= _chain_diagnostics(draws, columns, variable.sizes["chain"])
        tables.append(pd.DataFrame(columns, index=labels))
    table = pd.concat(tables) if tables else pd.DataFrame()
    return table.rename_axis("parameter").reindex(
        columns=list(dict.fromkeys(["mean", "sd", "lower", "upper", *table]))
    )


def _chain_diagnostics(draws: np.ndarray, summary: Summary, chains: int) -> Summary:
    """The effective sample size and R-hat of each column of draws. A constant has neither."""
    import arviz_stats

    sd = np.where(np.ptp(draws, axis=0) > 0, summary["sd"], np.nan)
    with np.errstate(all="ignore"):
        scaled = ((draws - summary["mean"]) / sd).reshape(chains, -1, draws.shape[1])
        return {
            "ess": arviz_stats.ess(scaled, chain_axis=0, draw_axis=1).round(),
            "r_hat": arviz_stats.rhat(scaled, chain_axis=0, draw_axis=1),
        }


def describe_fit(idata: xr.DataTree) -> str:
    """The method, its time and its diagnostics, and a plain word if it did not converge."""
    attrs = idata.attrs
    method = attrs["method"]
    figures = [text.format(attrs[name]) for name, text in _DIAGNOSTICS.items() if name in attrs]
    took = "" if np.isnan(attrs["seconds"]) else f" in {attrs['seconds']:.1f} s"
    lines = [f"Fitted by {method} ({_METHODS[method]}){took}"]
    if figures:
        lines.append(", ".join(figures))
    if not attrs.get("converged", 1):
        lines.append(f"NOT CONVERGED: {attrs['problems']}.")
    return "\n".join(lines)
