"""The options that several commands share, declared once as groups."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _panel(title: str) -> Callable[..., Any]:
    def option(text: str, *flags: str, **settings: Any) -> Any:
        return typer.Option(*flags, help=text, rich_help_panel=title, **settings)

    return option


_model, _fitting, _testing = _panel("Model"), _panel("Fitting"), _panel("Scoring")
_reading, _running = _panel("Reading files"), _panel("Running")
output_option = _panel("Output")


@dataclass(frozen=True)
class ModelOptions:
    """What to fit."""

    formula: Annotated[
        str, _model('Response and covariates, as in "temp ~ 1" or "temp ~ height + C(cover)".')
    ]
    coords: Annotated[
        str | None,
        _model(
            "Coordinate columns. By default lon,lat or longitude,latitude or x,y or "
            "easting,northing, whichever the data have; or a vector file's geometry.",
            metavar="X,Y",
        ),
    ] = None
    model: Annotated[
        str,
        _model(
            "mra: a field at full resolution, for data of any family. sre: a smooth field of "
            "basis functions. cloud: confidence of clear sky. tree: nested grids. rain: "
            "precipitation from several sensors. Each option below names the models that take it.",
            metavar="NAME",
        ),
    ] = "mra"
    geometry: Annotated[
        str | None,
        _model("sphere or plane. By default sphere for longitude and latitude.", metavar="NAME"),
    ] = None
    prior: Annotated[
        list[str] | None,
        _model(
            "Fix a parameter at a number, or give it a continuous PyMC distribution, as in "
            '"noise_sd=HalfNormal(0.5)". Repeatable.',
            metavar="NAME=VALUE",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        _model(
            "Any other Python argument of the model or its method, with its value in JSON or as a "
            "bare word, as in anisotropic=true. Repeatable.",
            "--set",
            metavar="NAME=VALUE",
        ),
    ] = None


@dataclass(frozen=True)
class ModelArguments:
    """Arguments of the models' constructors, under their Python names."""

    field: Annotated[
        str | None,
        _model(
            "cloud, rain: mra for a field at full resolution, in place of the paper's. The model "
            "then takes --kernel and --leaf-size too, and cloud takes --knots.",
            metavar="NAME",
        ),
    ] = None
    kernel: Annotated[
        str | None, _model('mra: such as "matern32(space) * matern12(time) + matern12(space)".')
    ] = None
    time: Annotated[str | None, _model("mra, sre: each row's date or time.", metavar="COLUMN")] = (
        None
    )
    mask: Annotated[
        str | None, _model("mra, sre: true where the field exists, as at sea.", metavar="COLUMN")
    ] = None
    patterns: Annotated[
        int | None, _model("mra: patterns to learn from a stack; 0 for none.", min=0, metavar="N")
    ] = None
    nonstationary: Annotated[
        bool | None,
        _model("mra: whether sds vary over the map.", "--nonstationary/--stationary"),
    ] = None
    knots: Annotated[
        int | None, _model("mra: knots in each region. rain: knots in all.", min=1, metavar="N")
    ] = None
    leaf_size: Annotated[
        int | None, _model("mra: most points in a smallest region.", min=1, metavar="N")
    ] = None
    noise_sd: Annotated[
        str | None,
        _model(
            "mra, sre, tree: the known sd of the errors, a number or a column.", metavar="VALUE"
        ),
    ] = None
    family: Annotated[
        str | None,
        _model(
            "mra, sre: gaussian, poisson, negative_binomial, gamma, binomial or bernoulli. "
            "mra: also student_t, lognormal or tweedie.",
            metavar="NAME",
        ),
    ] = None
    link: Annotated[str | None, _model("mra, sre, cloud: logit or probit.", metavar="NAME")] = None
    exposure: Annotated[
        str | None,
        _model(
            "mra, sre: a count's exposure, or the number of trials or of values averaged.",
            metavar="COLUMN",
        ),
    ] = None
    resolutions: Annotated[
        int | None, _model("sre, cloud: levels of basis functions.", min=1, metavar="N")
    ] = None
    basis: Annotated[str | None, _model("sre, cloud: bisquare or wavelet.", metavar="NAME")] = None
    covariance: Annotated[
        str | None, _model("sre, cloud: structured or unstructured.", metavar="NAME")
    ] = None
    grid: Annotated[
        str | None, _model("tree: global, or the finest rows and columns, as in 64x128.")
    ] = None
    sensor: Annotated[str | None, _model("mra, rain: each row's sensor.", metavar="COLUMN")] = None
    reference: Annotated[
        str | None, _model("mra, rain: the sensor that has no bias.", metavar="VALUE")
    ] = None
    footprint: Annotated[
        str | None,
        _model(
            "The area that each row averages. mra, tree, and cloud with --field mra: a diameter. "
            "All but tree: also a column of areas, cell for a grid's cells, or false for points.",
            metavar="VALUE",
        ),
    ] = None
    gain: Annotated[
        bool | None, _model("mra: give the other sensors a multiplicative bias.", "--gain")
    ] = None
    bias_field: Annotated[
        bool | None, _model("mra: let the sensors' biases vary in space.", "--bias-field")
    ] = None


@dataclass(frozen=True)
class MethodOptions:
    """Options of `model.fit`, under their Python names."""

    draws: Annotated[int | None, _fitting("Draws to keep.", min=1, metavar="N")] = None
    tune: Annotated[int | None, _fitting("bhm: warm-up steps.", min=0, metavar="N")] = None
    chains: Annotated[int | None, _fitting("bhm: chains.", min=1, metavar="N")] = None
    target_accept: Annotated[
        float | None, _fitting("bhm: raise it to cure divergences.", min=0, max=1, metavar="P")
    ] = None
    max_iterations: Annotated[
        int | None, _fitting("Most steps of the optimiser.", min=1, metavar="N")
    ] = None


@dataclass(frozen=True)
class ScoringOptions:
    """Which rows to score on."""

    test: Annotated[
        Path | None, _testing("Score on this file of held-out data.", metavar="FILE")
    ] = None
    test_rows: Annotated[
        str | None,
        _testing("Hold out and score on these rows, as in split=test.", metavar="COLUMN=VALUE"),
    ] = None


@dataclass(frozen=True)
class OutputOptions:
    """Where predictions go, and what they are of."""

    out: Annotated[
        Path | None,
        output_option(
            "The mean, sd, lower and upper at every row or cell, as .nc, .tif, .csv, .tsv, "
            ".parquet, .gpkg, .geojson or .shp. NetCDF also holds the observed response. Text and "
            "vector files repeat the input's columns, with _input added to a name that clashes.",
            metavar="FILE",
        ),
    ] = None
    plot: Annotated[
        Path | None, output_option("Maps of data, mean and sd: .png, .pdf or .svg.", metavar="FILE")
    ] = None
    target: Annotated[
        Literal["observation", "process", "latent"],
        output_option(
            "observation: a new measurement. process: its noise-free mean. latent: the link scale.",
            metavar="NAME",
        ),
    ] = "observation"
    interval: Annotated[
        float, output_option("Probability between lower and upper.", metavar="P")
    ] = 0.95
    whole_grid: Annotated[
        bool,
        output_option(
            "For a table of some cells of a regular grid, predict the others too. The formula may "
            "then use only the coordinates, and there can be no --mask.",
            "--whole-grid",
        ),
    ] = False


@dataclass(frozen=True)
class FileOptions:
    """Arguments of `swath.read`."""

    missing: Annotated[
        list[str] | None,
        _reading("A code for missing data, such as -9999. Repeatable.", metavar="VALUE"),
    ] = None
    group: Annotated[
        str | None, _reading("A NetCDF, Zarr or HDF group, a sheet, or a layer.", metavar="NAME")
    ] = None
    encoding: Annotated[str | None, _reading("Code page, such as cp1251.", metavar="NAME")] = None
    separator: Annotated[
        str | None,
        _reading("The character between cells, or the word tab or space.", metavar="CHAR"),
    ] = None
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,", metavar="CHAR")] = None
    day_first: Annotated[bool, _reading("01/02/2024 is in February.", "--day-first")] = False
    month_first: Annotated[bool, _reading("01/02/2024 is in January.", "--month-first")] = False
    header_line: Annotated[
        int | None, _reading("The line that names the columns.", min=1, metavar="N")
    ] = None
    names: Annotated[
        str | None, _reading("Column names, if there is no header.", metavar="A,B,...")
    ] = None


@dataclass(frozen=True)
class RunOptions:
    """How to run."""

    seed: Annotated[int | None, _running("Makes a run repeatable.", min=0, metavar="N")] = None
    threads: Annotated[
        int | None, _running("Most threads to use. By default all cores.", min=1, metavar="N")
    ] = None
    quiet: Annotated[
        bool, _running("Show no progress. Warnings still appear.", "--quiet", "-q")
    ] = False

    def __post_init__(self) -> None:
        # The libraries that a command is about to import size their thread pools from these.
        if self.threads is not None:
            os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(self.threads)))


def given(group: Any) -> dict[str, Any]:
    """The options of a group that the user set."""
    return {name: value for name, value in vars(group).items() if value is not None}


def comma_list(text: str) -> list[str]:
    """The items of "lon, lat"."""
    return [item.strip() for item in text.split(",") if item.strip()]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters, and hand it back the groups."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in declared.items() if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        field.replace(kind=field.KEYWORD_ONLY)
        for name, parameter in declared.items()
        for field in (fields[name].values() if name in groups else [parameter])
    ]

    @functools.wraps(command)
    def grouped(**values: Any) -> None:
        built = {
            name: group(**{field: values.pop(field) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**built, **values)

    grouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    grouped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return grouped
