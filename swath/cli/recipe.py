"""From the options of a command to a model and its fits."""

import ast
import inspect
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from swath.cli.inputs import USUAL_COORDINATES, find_label, guess_coords, split_assignment
from swath.cli.options import (
    MethodOptions,
    ModelArguments,
    ModelOptions,
    RunOptions,
    comma_list,
    given,
)
from swath.cli.terminal import flag, say
from swath.data.formula import parse_formula
from swath.data.gathering import Gathering, check_footprint, is_mapping, sensor_column
from swath.data.names import find_column
from swath.data.rows import resolve_coords

_COLUMN_ARGUMENTS = ("time", "noise_sd", "exposure", "sensor", "mask")
_MOST_CELLS = 100_000_000


class Recipe:
    """A model as the options describe it. PyMC is imported only when the model is built."""

    def __init__(
        self, model: ModelOptions, arguments: ModelArguments, method: MethodOptions
    ) -> None:
        self.options = model
        self.formula = parse_formula(model.formula)
        self.coords = None if model.coords is None else comma_list(model.coords)
        self.arguments = given(arguments)
        for name in self.arguments.keys() & {"noise_sd", "exposure", "footprint"}:
            self.arguments[name] = _value(self.arguments[name])
        self.grid = self.arguments.get("grid")
        self.fit_options = given(method)
        pairs = (split_assignment(text, "--set") for text in model.settings or ())
        self.settings = {name.replace("-", "_"): _value(value) for name, value in pairs}

    @property
    def columns(self) -> list[str]:
        """The columns that the data must have."""
        named = [self.arguments.get(name) for name in _COLUMN_ARGUMENTS]
        if kernel := self.settings.get("kernel", self.arguments.get("kernel")):
            from swath.models.mra.kernel import kernel_columns

            with suppress(ValueError):  # the model says what is wrong, if it takes a kernel at all
                named += kernel_columns(kernel)
        if isinstance(trend := self.settings.get("trend"), str):
            with suppress(ValueError):
                named += parse_formula(f"rain ~ {trend}").term_columns
        return [
            *self.formula.columns,
            *(self.coords or ()),
            *(n for n in named if isinstance(n, str)),
        ]

    @property
    def optional_columns(self) -> list[str]:
        """Names that may turn out to be columns."""
        values = [*self.settings.values(), self.arguments.get("footprint")]
        lists = [value if isinstance(value, list) else [value] for value in values]
        words = [item for items in lists for item in items if isinstance(item, str)]
        return [*words, *(() if self.coords else USUAL_COORDINATES)]

    def gather(self, sources: Any) -> pd.DataFrame:
        """One table from several files, or a vector file. Sets the arguments that this implies."""
        from swath.models.loading import model_class

        kind = model_class(self.options.model.lower())
        several = is_mapping(sources)
        if several and "sensor" not in inspect.signature(kind).parameters:
            raise ValueError(f"--model {kind.name} takes one file of data. For more, use mra.")
        parts = list(sources.values()) if several else [sources]
        self.coords = self.coords or list(guess_coords(parts[0]))
        coords, geometry = resolve_coords(self.coords, self.options.geometry)
        sensor = sensor_column(sources, self.arguments.get("sensor"))
        areas = kind._takes_areas or (kind.name, self.arguments.get("field")) == ("cloud", "mra")
        present = dict.fromkeys(name for part in parts for name in part)
        table, footprint = Gathering(
            coords,
            geometry,
            required=list(dict.fromkeys([*self.columns, *coords])),
            optional=[name for name in present if name not in self.columns],
            responses=self.formula.response_columns,
            covariates=[name for name in self.formula.term_columns if name not in coords],
            sensor=sensor,
            footprint=check_footprint(self.arguments.get("footprint")) if areas else False,
            areas=areas,
            mask=self.arguments.get("mask"),
        ).gather(sources)
        self.arguments |= {"sensor": sensor} if sensor else {}
        self.arguments |= {"footprint": footprint} if areas else {}
        return table.frame

    def build(self, frame: pd.DataFrame) -> Any:
        """The model of these data."""
        from swath.models.loading import model_class

        name = self.options.model.lower()
        kind = model_class(name)
        accepted = inspect.signature(kind).parameters
        if foreign := [flag(argument) for argument in self.arguments if argument not in accepted]:
            own = [flag(argument) for argument in vars(ModelArguments()) if argument in accepted]
            raise ValueError(
                f"--model {name} does not take {', '.join(foreign)}. Its options are "
                f"{', '.join(own)}."
            )
        arguments = self.arguments | {k: v for k, v in self.settings.items() if k in accepted}
        self.fit_options |= {k: v for k, v in self.settings.items() if k not in accepted}
        if {"sensor", "reference"} <= self.arguments.keys():
            sensors = frame[find_column(frame, arguments["sensor"])]
            arguments["reference"] = find_label(sensors, arguments["reference"])
        coords = self.coords or guess_coords(frame)
        if self.grid is not None:
            arguments["grid"] = _nested_grid(self.grid, frame, coords, self.options.geometry)
        pairs = (split_assignment(text, "--prior") for text in self.options.prior or ())
        common = {
            "coords": coords,
            "geometry": self.options.geometry,
            "priors": {parameter: _prior(text) for parameter, text in pairs},
        }
        with self._blaming_settings():
            return kind(self.options.formula, frame, **common | arguments)

    def fit(self, model: Any, methods: Sequence[str], run: RunOptions) -> dict[str, Any]:
        """Fit by each method, giving each the options that it has. Mistakes are found first."""
        if unknown := [method for method in methods if method not in model.methods]:
            raise ValueError(
                f"The method {unknown[0]!r} cannot fit --model {model.name}. "
                f"Use {' or '.join(model.methods)}."
            )
        options = {method: self._options_of(model, method) for method in methods}
        if unused := [n for n in self.fit_options if all(n not in o for o in options.values())]:
            spelled = f"--set {unused[0]}" if unused[0] in self.settings else flag(unused[0])
            raise ValueError(
                f"{spelled} means nothing to --model {model.name} fitted by "
                f"{' or '.join(methods)}. Leave it out."
            )
        fits = {}
        for method in methods:
            say(f"Fitting by {method}", run.quiet)
            common = {"random_seed": run.seed, "threads": run.threads, "progressbar": not run.quiet}
            with self._blaming_settings():
                fits[method] = model.fit(method, **common, **options[method])
        return fits

    @contextmanager
    def _blaming_settings(self) -> Iterator[None]:
        """Nothing checks the types of --set values, so a TypeError is most likely theirs."""
        try:
            yield
        except TypeError as error:
            if not self.settings:
                raise
            raise ValueError(
                f"Check the type of each --set value ({', '.join(self.settings)}): {error}."
            ) from error

    def _options_of(self, model: Any, method: str) -> dict[str, Any]:
        return {k: v for k, v in self.fit_options.items() if k in model._fitting.OPTIONS[method]}


def _value(text: str) -> Any:
    """A number, list, true, false or null if the text is one, and otherwise the text."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError):
            continue
    return text


def _nested_grid(
    text: str, frame: pd.DataFrame, coords: Sequence[str], geometry: str | None
) -> Any:
    """The paper's global grid, or ROWSxCOLUMNS cells over the box that holds the data."""
    from swath.data.checks import numbers
    from swath.geometry.nested.rectilinear import global_grid, regular_grid
    from swath.geometry.space import central_longitude, wrap_longitude

    if text.lower() == "global":
        return global_grid()
    shape = re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", text.lower())
    if shape is None or len(coords) != 2:
        raise ValueError(f"--grid takes global or a size such as 64x128, not {text!r}.")
    rows, columns = int(shape[1]), int(shape[2])
    if rows * columns > _MOST_CELLS:
        raise ValueError(f"--grid {text} has more than {_MOST_CELLS:,} cells. Give fewer.")
    names, geometry = resolve_coords(coords, geometry)
    x, y = (numbers(frame, find_column(frame, name)) for name in names)
    if geometry == "sphere":
        x = wrap_longitude(x, central_longitude(x[np.isfinite(x)]))
    return regular_grid(
        (np.nanmin(x), np.nanmax(x)), (np.nanmin(y), np.nanmax(y)), (rows, columns), geometry
    )


def _prior(text: str) -> Any:
    """A fixed value, or a PyMC distribution with plain numbers for its parameters."""
    import pymc as pm

    if not isinstance(fixed := _value(text), str):
        return fixed
    try:
        match ast.parse(text, mode="eval").body:
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords) if (
                name in pm.distributions.continuous.__all__
            ):
                named = {str(word.arg): ast.literal_eval(word.value) for word in keywords}
                return getattr(pm, name).dist(*map(ast.literal_eval, args), **named)
    except (SyntaxError, TypeError, ValueError, NotImplementedError):
        pass
    raise ValueError(
        f"--prior cannot read {text!r}. Give a number, or a continuous PyMC distribution with "
        "numbers for parameters, such as LogNormal(0, 1) or HalfNormal(sigma=2)."
    )
