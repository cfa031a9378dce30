"""Which new rows are observations, and so share their fine-scale terms, as in equation (17)."""

import numpy as np
import pandas as pd

from swath.data.rows import Rows
from swath.models.sre.steps import TimeSteps


def _keys(rows: Rows, places: np.ndarray, labelled: bool) -> np.ndarray:
    # Adding zero turns -0.0 into 0.0, whose bits differ.
    table = pd.DataFrame(places + 0.0, index=rows.frame.index)
    return pd.util.hash_pandas_object(table, index=labelled).to_numpy()


def observation_behind(rows: Rows, observed: Rows, steps: TimeSteps | None = None) -> np.ndarray:
    """For each row, the observation that shares its fine-scale term, or -1.

    That is the one at the same place and time with the same covariates. Where those repeat, the
    fit gave each repeat a term of its own, and the index label must match as well.
    """
    new, seen = (
        np.column_stack([each.xy, steps.values(each)]) if steps else each.xy
        for each in (rows, observed)
    )
    labels = observed.frame.index
    same = np.array_equal(new, seen) and np.array_equal(rows.design, observed.design)
    if same and labels.equals(rows.frame.index) and labels.is_unique:
        return np.arange(len(rows))
    # By place alone, if next to no place repeats; and then by place and label.
    found = np.full(len(rows), -1)
    for labelled in (False, True):
        keys = pd.Index(_keys(observed, seen, labelled))
        single = np.flatnonzero(~keys.duplicated(keep=False))
        if len(single) and (labelled or len(single) > 0.99 * len(keys)):
            match = keys[single].get_indexer(pd.Index(_keys(rows, new, labelled)))
            found = np.where(match >= 0, single[match], found)
        if len(single) == len(keys):
            break
    for ours, theirs in zip(rows.design.T, observed.design.T, strict=True):
        found[~np.isclose(ours, theirs[found], rtol=1e-9, atol=0)] = -1
    return found
