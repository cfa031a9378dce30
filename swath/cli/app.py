"""The commands and their help."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from swath import __version__
from swath.cli.options import (
    FileOptions,
    MethodOptions,
    ModelArguments,
    ModelOptions,
    OutputOptions,
    RunOptions,
    ScoringOptions,
    comma_list,
    output_option,
    with_groups,
)
from swath.cli.scheduler import on_cluster
from swath.cli.terminal import NOT_CONVERGED

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...",
        help="CSV, TSV, xlsx, Parquet, NetCDF, Zarr, GeoTIFF, HDF or a vector file. Missing "
        "responses are gaps. Give one for each sensor, as FILE or NAME=FILE; predictions are then "
        "at the rows of the longest file that has every covariate.",
    ),
]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict", help="Exit with status 3 if a fit did not converge.", rich_help_panel="Running"
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        help="Spread the work over the Dask cluster at tcp://HOST:PORT.",
        metavar="ADDRESS",
        rich_help_panel="Running",
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"swath {__version__}")
        raise typer.Exit


@app.callback(epilog="Start with: swath demo. Each command has its own --help.")
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Fill the gaps in large spatial and satellite data, with honest uncertainty."""


@app.command()
@with_groups
def demo(
    *,
    out: Annotated[Path, output_option("The map.", metavar="FILE")] = Path("swath-demo.png"),
    run: RunOptions,
) -> None:
    """Hide cloud-shaped patches of a real elevation map, fill them, and score the result."""
    from swath.cli.demo import run_demo

    run_demo(out, run)


@app.command()
@with_groups
def fit(
    data: Data,
    *,
    model_options: ModelOptions,
    arguments: ModelArguments,
    method: Annotated[
        Literal["ehm", "inla", "bhm"] | None,
        typer.Option(
            help="ehm: plug in estimates. inla: integrate over them. bhm: full MCMC. "
            "By default inla; but ehm for cloud, an unstructured covariance or --field mra, and "
            "otherwise bhm for rain.",
            metavar="NAME",
            rich_help_panel="Fitting",
        ),
    ] = None,
    method_options: MethodOptions,
    output: OutputOptions,
    save: Annotated[
        Path | None,
        output_option(
            "The fit itself (.nc), for swath predict, swath.load and ArviZ.", metavar="FILE"
        ),
    ] = None,
    scoring: ScoringOptions,
    files: FileOptions,
    run: RunOptions,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Fit a model, print its summary, and predict at every row or cell of the data.

    swath fit lst.nc --formula "temp ~ 1" --coords lon,lat --out filled.nc --save fit.nc
    """
    from swath.cli.commands import run_fit
    from swath.cli.recipe import Recipe

    recipe = Recipe(model_options, arguments, method_options)
    with on_cluster(scheduler):
        converged = run_fit(data, recipe, method, output, save, scoring, files, run)
    if strict and not converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
@with_groups
def predict(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A file from swath fit --save.")],
    new: Annotated[
        str | None,
        typer.Argument(
            metavar="NEW",
            help="A table or grid with the coordinates and covariates, and with the fit's mask if "
            "it is to apply. By default the fit's own data.",
        ),
    ] = None,
    *,
    output: OutputOptions,
    score: Annotated[
        bool, output_option("Print scores against the response in NEW.", "--score")
    ] = False,
    files: FileOptions,
    run: RunOptions,
    scheduler: Scheduler = None,
) -> None:
    """Predict at new places from a saved fit.

    swath predict fit.nc stations.csv --out pred.csv
    """
    from swath.cli.commands import run_predict

    with on_cluster(scheduler):
        run_predict(fit, new, output, score, files, run)


@app.command()
@with_groups
def compare(
    data: Data,
    *,
    model_options: ModelOptions,
    arguments: ModelArguments,
    methods: Annotated[
        str | None,
        typer.Option(
            help="Two or more of ehm, inla and bhm. By default ehm and inla, or ehm and bhm if "
            "the model has no inla.",
            metavar="A,B",
            rich_help_panel="Fitting",
        ),
    ] = None,
    method_options: MethodOptions,
    scoring: ScoringOptions,
    scheme: Annotated[
        Literal["gap", "block", "random"],
        typer.Option(
            help="Without --test or --test-rows, about a fifth of the data is held out: as gap "
            "(cloud shapes), block or random.",
            metavar="NAME",
            rich_help_panel="Scoring",
        ),
    ] = "gap",
    out: Annotated[Path | None, output_option("The table: .csv or .tsv.", metavar="FILE")] = None,
    plot: Annotated[
        Path | None,
        output_option(
            "Maps of where each fit is surer than the most fully Bayesian one.", metavar="FILE"
        ),
    ] = None,
    files: FileOptions,
    run: RunOptions,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Fit one model by several methods, and score each on held-out data.

    swath compare lst.nc --formula "temp ~ 1" --methods ehm,bhm
    """
    from swath.cli.commands import run_compare
    from swath.cli.recipe import Recipe

    recipe = Recipe(model_options, arguments, method_options)
    chosen = None if methods is None else comma_list(methods.lower())
    with on_cluster(scheduler):
        converged = run_compare(data, recipe, chosen, scoring, scheme, out, plot, files, run)
    if strict and not converged:
        raise typer.Exit(NOT_CONVERGED)
