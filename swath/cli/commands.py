"""What `fit`, `predict` and `compare` do. Each finds what mistakes it can before it fits."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

import swath
from swath.cli.inputs import (
    USUAL_COORDINATES,
    hide,
    named_files,
    read_columns,
    rows_where,
    split_assignment,
)
from swath.cli.options import FileOptions, OutputOptions, RunOptions, ScoringOptions
from swath.cli.outputs import Destination, check_paths, copies_columns, save_figure
from swath.cli.recipe import Recipe
from swath.cli.terminal import say, writing
from swath.data.checks import check_interval
from swath.data.vector import geometry_name, has_columns
from swath.data.write import output_format, write
from swath.data.writers.vector import DRIVERS

matplotlib.use("Agg")

_FOLDS = 5


def run_fit(
    data: Sequence[str],
    recipe: Recipe,
    method: str | None,
    output: OutputOptions,
    save: Path | None,
    scoring: ScoringOptions,
    files: FileOptions,
    run: RunOptions,
) -> bool:
    """Fit, save, predict and score. Return whether the fit converged."""
    check_paths(
        [*named_files(data).values(), scoring.test],
        {"--out": output.out, "--plot": output.plot, "--save": save},
    )
    check_interval(output.interval)
    frame, sources = _read_data(data, recipe, scoring, files, run, copies_columns(output))
    model, test = _prepare(frame, recipe, scoring, files, run)
    destination = Destination(model, _places(model, sources) if sources else frame, output, run)
    if save is None:
        say("The fit will not be kept. To use it with swath predict, add --save fit.nc.", run.quiet)
    (fit,) = recipe.fit(model, [method or model.default_method], run).values()
    if save is not None:
        with writing():
            fit.save(save)
        say(f"Wrote {save}. Predict elsewhere with: swath predict {save} NEW --out ...", run.quiet)
    destination.deliver(fit, own_rows=not sources)
    print(fit, flush=True)
    if test is not None:
        _print_scores(fit.score(test, output.interval))
    return bool(fit.converged)


def run_predict(
    saved: Path,
    new: str | None,
    output: OutputOptions,
    score: bool,
    files: FileOptions,
    run: RunOptions,
) -> None:
    """Load a fit and predict from it."""
    if not (output.out or output.plot or score):
        raise ValueError("Say where the predictions go, with --out pred.csv or --plot map.png.")
    if score and new is None:
        raise ValueError("--score needs NEW, a file of data that the fit has not seen.")
    check_paths([saved, new], {"--out": output.out, "--plot": output.plot})
    with swath.limit_threads(run.threads):
        fit = swath.load(saved)
    fit.threads, fit.progressbar = run.threads, not run.quiet
    if run.seed is not None:
        fit.idata.attrs["prediction_seed"] = run.seed
    model = fit.model
    say(repr(model), run.quiet)
    frame = model.data
    if new is not None:
        frame = _read_for(model, new, files, score, copies_columns(output))
    Destination(model, frame, output, run).deliver(fit, own_rows=new is None)
    if score:
        _print_scores(fit.score(frame, output.interval))


def run_compare(
    data: Sequence[str],
    recipe: Recipe,
    methods: Sequence[str] | None,
    scoring: ScoringOptions,
    scheme: str,
    out: Path | None,
    plot: Path | None,
    files: FileOptions,
    run: RunOptions,
) -> bool:
    """Fit by each method and print their scores. Return whether all converged."""
    check_paths([*named_files(data).values(), scoring.test], {"--out": out, "--plot": plot})
    if out and output_format(out) in ("geotiff", *DRIVERS):
        raise ValueError("compare writes a table, so end --out in .csv.")
    if methods is not None and not methods:
        raise ValueError("--methods names no method. Give some, as in --methods ehm,bhm.")
    frame, _ = _read_data(data, recipe, scoring, files, run, carry_others=False)
    model, test = _prepare(frame, recipe, scoring, files, run)
    if test is None:
        from swath.results.validation import assign_folds

        held_out = np.zeros(len(frame), dtype=bool)
        rng = np.random.default_rng(run.seed)
        held_out[model.is_observed] = assign_folds(model, scheme, _FOLDS, None, rng) == 0
        say(f"Holding out {held_out.sum():,} observations ({scheme} scheme)", run.quiet)
        test = frame[held_out]
        with swath.limit_threads(run.threads):
            model = recipe.build(hide(frame, recipe.formula.response_columns, held_out))
    methods = methods or ["ehm", *model.methods[:2]]  # the plug-in fit, and the next one up
    fits = recipe.fit(model, list(dict.fromkeys(methods)), run)
    say("Scoring", run.quiet)
    for fit in fits.values():
        fit.progressbar = False  # a bar for each of the many predictions would only be clutter
    table = swath.compare(fits, test)
    if out:
        with writing():
            write(table, out)
        say(f"Wrote {out}", run.quiet)
    if plot:
        save_figure(swath.plot_comparison(fits), plot, run.quiet)
    print_table(table.drop(columns="method"))
    return all(fit.converged for fit in fits.values())


def print_table(table: pd.DataFrame) -> None:
    """Print results on standard output, to four digits."""
    print(table.rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="-"), flush=True)


def _print_scores(scores: Mapping[str, float]) -> None:
    print()
    print_table(pd.DataFrame([scores], index=["scores"]))


def _read_data(
    data: Sequence[str],
    recipe: Recipe,
    scoring: ScoringOptions,
    files: FileOptions,
    run: RunOptions,
    carry_others: bool,
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The data as one table, and if there are several files, each one's own by its name."""
    if scoring.test and scoring.test_rows:
        raise ValueError("Give --test or --test-rows, not both.")
    marker = split_assignment(scoring.test_rows, "--test-rows")[:1] if scoring.test_rows else ()
    required, optional = [*recipe.columns, *marker], recipe.optional_columns
    if len(data) > 1:  # each file may have only some of the columns
        required, optional = [], [*required, *optional]
    sources = {}
    for name, path in named_files(data).items():
        say(f"Reading {path}", run.quiet)
        sources[name] = read_columns(path, files, required, optional, carry_others=carry_others)
    if len(data) > 1:
        return recipe.gather(sources), sources
    (frame,) = sources.values()
    return recipe.gather(frame) if geometry_name(frame) else frame, {}


def _places(model: Any, sources: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Of several files, the longest that has all that predictions need."""
    needed = [name for name in model.layout.inputs if name not in model.coords]
    complete = [frame for frame in sources.values() if has_columns(frame, needed)]
    return _located(model, max(complete or sources.values(), key=len))


def _located(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A vector file's rows as a plain table along the model's axes. Others stay as they are."""
    from swath.results.places import find_places

    if not geometry_name(frame):
        return frame
    return find_places(model, frame, also=[n for n in frame if n not in model.coords]).table.frame


def _prepare(
    frame: pd.DataFrame,
    recipe: Recipe,
    scoring: ScoringOptions,
    files: FileOptions,
    run: RunOptions,
) -> tuple[Any, pd.DataFrame | None]:
    """The model of those rows that are not held out, and the rows to score on."""
    training, test = frame, None
    if scoring.test_rows:
        held_out = rows_where(frame, scoring.test_rows)
        training = hide(frame, recipe.formula.response_columns, held_out)
        test = frame[held_out]
    with swath.limit_threads(run.threads):
        model = recipe.build(training)
    say(repr(model), run.quiet)
    if scoring.test:
        test = _read_for(model, str(scoring.test), files, with_response=True, carry_others=False)
    if test is not None:
        from swath.results.places import find_places

        find_places(model, test, observed_only=True)  # refuses now what scoring would refuse
    return model, test


def _read_for(
    model: Any, path: str, files: FileOptions, with_response: bool, carry_others: bool
) -> pd.DataFrame:
    response = model.layout.formula.response_columns if with_response else ()
    # Places in another CRS have other axes, from which the model's own are worked out.
    reference = model.layout.georeference
    axes = reference.axes if reference and reference.crs else ()
    required = [name for name in (*model.layout.inputs, *response) if name not in axes]
    optional = [*axes, *model.optional_columns, *(USUAL_COORDINATES if axes else ())]
    if model.layout.covering:  # a footprint can borrow its covariates
        borrowed = model.layout.covering.borrowed
        required = [n for n in required if n not in borrowed]
        optional = [*optional, *borrowed]
    return _located(model, read_columns(path, files, required, optional, carry_others=carry_others))
