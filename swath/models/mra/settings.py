"""From a model's arguments to its `MRAHierarchy`, with every open setting chosen."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from swath.errors import whole_number
from swath.geometry.footprints import check_nodes, default_nodes
from swath.geometry.layout import PartitionLayout, check_prediction_knots
from swath.inference.objective import double_precision
from swath.models.mra import defaults
from swath.models.mra.calibration import BIAS, Calibration
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.inputs import KernelInputs
from swath.models.mra.kernel import Component, locations, parameter_names, parse_kernel
from swath.models.mra.local_sd import VARIATION, LocalSd, shows_variation, surface_basis
from swath.models.mra.measurement import GaussianNoise, Measurement
from swath.models.priors import Default, check_priors, is_fixed
from swath.results.fittable import Fittable

# Data that are not Gaussian take many passes. On an image these make each a quarter cheaper.
_MOST_ROWS_ON_THE_FULL_LAYOUT, _LEAN_LAYOUT = 1_500_000, {"knots": 8, "leaf_size": 64}


class Images(NamedTuple):
    """How many a stack has, and about how large the sd of each one's own field is."""

    number: int
    spread: float


def mra_hierarchy(
    model: Fittable,
    measurement: Measurement,
    priors: Mapping[str, Any] | None,
    *,
    signed: Collection[str] = (),
    further: Mapping[str, Default] | None = None,
    images: Images | None = None,
    kernel: str | None = None,
    anisotropic: bool | None = None,
    angle: float | None = None,
    skewed: bool | None = False,
    nonstationary: Sequence[str] | None = (),
    sd_basis: Mapping[str, Any] | None = None,
    shifts: int = 1,
    splits: Sequence[int] | None = None,
    footprint_nodes: int | None = None,
    prediction_knots: int | None = 0,
    **partition: Any,
) -> MRAHierarchy:
    """The arguments are those of `MRAModel`. This also checks `priors`, and sets them on `model`.

    `further` are the caller's own parameters. `signed` names those of them, and of the measurement,
    that may be fixed at any number. With `images`, the field is that of one image of a stack, in
    space alone.
    """
    observed, geometry = model.observed, model.geometry
    time = None if images else model.time
    # The defaults follow the data on the link scale.
    rough = replace(observed, y=measurement.rough_latent() - measurement.offset(observed))
    times = locations(observed, time, observed)[:, -1] if time else None
    calibration = measurement if isinstance(measurement, Calibration) else None
    gaussian = isinstance(calibration.inner if calibration else measurement, GaussianNoise)
    text = defaults.default_kernel(observed, times, gaussian) if kernel is None else kernel
    # Whoever fixes a parameter has a model in mind, to which no others should be added.
    fixes = any(is_fixed(x) for name, x in (priors or {}).items() if name != "coefficients")
    if anisotropic is None:
        two_scales = kernel is None and text == defaults.SPACE_KERNEL
        anisotropic = bool(angle) or (two_scales and len(model.coords) == 2)
    if skewed is None:
        is_open = angle is None and not fixes
        skewed = anisotropic and is_open and defaults.has_directions(observed, geometry)
    elif skewed and not (anisotropic and len(model.coords) == 2):
        raise ValueError("skewed=True needs two coordinates, and anisotropic=True.")
    if angle is None:
        angle = defaults.default_angle(rough, geometry, times) if anisotropic else 0.0
    if nonstationary is None:
        is_plain = gaussian and not (calibration or observed.shapes or time)
        is_open = is_plain and kernel is None and not fixes
        varies = is_open and shows_variation(rough, model.design, geometry)
        nonstationary = ["space"] if varies else []

    own = parse_kernel(text, bool(time), model.layout.formula.groups)
    own = [each.skewed() for each in own] if skewed else own
    local_sd = None
    if nonstationary:
        own = [replace(c, is_scaled=bool(c.spatial and not c.multiplier)) for c in own]
        local_sd, measurement = _local_sd(model, measurement, own, tuple(nonstationary), sd_basis)
        calibration = measurement if isinstance(measurement, Calibration) else None
    components = own + (calibration.fields if calibration else [])
    inputs = KernelInputs(components, observed, time, calibration.columns if calibration else {})
    inputs.check(model.layout.inputs, "noise_sd" in measurement.names)
    X = inputs.of(observed)
    shifts = whole_number("shifts", shifts)
    splits = None if splits is None else tuple(splits)
    layout = _layout(model, inputs, X, gaussian, angle=angle, splits=splits, **partition)
    finer = _prediction_knots(check_prediction_knots(prediction_knots), shifts, layout, inputs, X)
    if not observed.shapes:
        layout = layout.for_long_records(X, bool(finer))
        layout = layout.for_few_rows(len(X), inputs.form.is_smooth) if gaussian else layout

    skews = [c.spatial.skew_name for c in own if c.spatial and c.spatial.skew_name]
    with double_precision():
        further = {name: defaults.skew_prior() for name in skews} | dict(further or {})
        further |= local_sd.defaults() if local_sd else {}
    names = list(dict.fromkeys([*parameter_names(components), *measurement.names, *further]))
    effects = ["coefficients", BIAS] if calibration else ["coefficients"]
    model.priors = check_priors(
        priors,
        [name for name in names + effects if not (local_sd and name in local_sd.weights)],
        signed=[*signed, BIAS, *skews, *(name for name in further if name.endswith("_slopes"))],
        may_vanish=[component.sd_name for component in components],
    )
    if callable(model.priors.get(VARIATION)):
        raise ValueError(f"The prior for {VARIATION!r} must be a distribution or a number.")
    for name in skews:
        if is_fixed(skew := model.priors.get(name, 0.0)) and not abs(skew) < 1:
            raise ValueError(f"priors= fixes {name} at {skew}, but it must lie between -1 and 1.")
    spread = images.spread if images else defaults.residual_spread(rough, model.design)
    spread = max(spread, measurement.least_spread)
    count = images.number if images else 1
    medians = inputs.medians(defaults.prior_medians(own, rough, spread, geometry, times, count))
    medians |= calibration.field_medians(spread, geometry) if calibration else {}
    with double_precision():
        every = {name: Default(defaults.default_prior(x), x) for name, x in medians.items()}
        every |= {**measurement.defaults(spread), **further}
    trend = defaults.CoefficientPrior.choose(
        model.priors.get("coefficients"), rough, model.design, measurement.least_spread
    )
    if calibration:
        bias = calibration.bias_prior(model.priors.get(BIAS))
        trend = defaults.CoefficientPrior(
            np.append(trend.mean, bias.mean), block_diag(trend.root, bias.root)
        )
    nodes = check_nodes(footprint_nodes)
    if nodes is None and observed.shapes:
        nodes = default_nodes(int(observed.shapes.is_area.sum()))
    hierarchy = MRAHierarchy(
        model,
        X=X,
        time=time,
        kernel=text,
        inputs=inputs,
        anisotropic=bool(anisotropic),
        defaults={name: every[name] for name in names},
        coefficients=trend,
        measurement=measurement,
        layout=layout,
        shifts=shifts,
        prediction_knots=finer,
        footprint_nodes=nodes,
        local_sd=local_sd,
    )
    if calibration and BIAS not in model.priors:
        calibration.require_ties(hierarchy.footprints, times, geometry)
    return hierarchy


def _layout(
    model: Fittable, inputs: KernelInputs, X: np.ndarray, gaussian: bool, **partition: Any
) -> PartitionLayout:
    gaps = None
    if partition.get("knot_scheme") == "cube":
        frame = model.data[~model.is_observed & model.layout.usable(model.data)]
        gaps = inputs.of(model.layout.rows(frame)) if len(frame) else None
    if not gaussian and not inputs.time and len(X) > _MOST_ROWS_ON_THE_FULL_LAYOUT:
        partition |= {name: partition.get(name) or value for name, value in _LEAN_LAYOUT.items()}
    return PartitionLayout(
        geometry=model.geometry,
        time_dim=X.shape[1] - 1 if inputs.time else None,
        space_dims=inputs.columns["space", None] if inputs.extras or inputs.scaled else None,
        prediction_sites=gaps,
        **partition,
    )


def _prediction_knots(
    given: int | None, shifts: int, layout: PartitionLayout, inputs: KernelInputs, X: np.ndarray
) -> int:
    if given and shifts > 1:
        raise ValueError("shifts= and prediction_knots= both remove seams. Give one of the two.")
    if given is not None or shifts > 1 or inputs.observed.shapes:
        return given or 0
    return inputs.form.prediction_knots(layout, inputs.padded(X))


def _local_sd(
    model: Fittable,
    measurement: Measurement,
    terms: list[Component],
    varies_with: tuple[str, ...],
    earlier: Mapping[str, Any] | None,
) -> tuple[LocalSd, Measurement]:
    """The varying sds, and the measurement with its noise among them if that is estimated."""
    noise = measurement.inner if isinstance(measurement, Calibration) else measurement
    has_noise = isinstance(noise, GaussianNoise) and noise.known is None
    scaled = [each for each in terms if each.is_scaled]
    if not (scaled or has_noise):
        raise ValueError(
            "nonstationary= has no sd to vary: the noise is not estimated, and the kernel has no "
            "term over space without linear(). Leave it out."
        )
    over_space = "space" in varies_with
    basis = surface_basis(model.observed.xy, model.geometry, earlier) if over_space else None
    local_sd = LocalSd(model.observed, basis, varies_with, scaled, has_noise)
    if not (has_noise and isinstance(noise, GaussianNoise)):
        return local_sd, measurement
    noise = replace(noise, local=local_sd.of_noise)
    if isinstance(measurement, Calibration):
        return local_sd, replace(measurement, inner=noise)
    return local_sd, noise
