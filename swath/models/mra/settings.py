"""From a model's arguments to its `MRAHierarchy`, with every open setting chosen."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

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
from swath.models.priors import Default, check_priors
from swath.results.fittable import Fittable

# Data that are not Gaussian take many passes. On an image these make each a quarter cheaper.
_MOST_ROWS_ON_THE_FULL_LAYOUT, _LEAN_LAYOUT = 1_500_000, {"knots": 8, "leaf_size": 64}


def mra_hierarchy(
    model: Fittable,
    measurement: Measurement,
    priors: Mapping[str, Any] | None,
    *,
    signed: Collection[str] = (),
    image_spread: float | None = None,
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

    `signed` names the measurement's parameters that may be fixed at any number. With
    `image_spread`, the field is that of one image in a stack: in space alone, and of about that sd.
    """
    observed, geometry = model.observed, model.geometry
    time = None if image_spread else model.time
    # The defaults follow the data on the link scale.
    rough = replace(observed, y=measurement.rough_latent() - measurement.offset(observed))
    times = locations(observed, time, observed)[:, -1] if time else None
    calibration = measurement if isinstance(measurement, Calibration) else None
    gaussian = isinstance(calibration.inner if calibration else measurement, GaussianNoise)
    text = defaults.default_kernel(observed, times, gaussian) if kernel is None else kernel
    if anisotropic is None:
        two_scales = kernel is None and text == defaults.SPACE_KERNEL
        anisotropic = bool(angle) or (two_scales and len(model.coords) == 2)
    if skewed is None:
        skewed = anisotropic and angle is None and defaults.has_directions(observed, geometry)
    elif skewed and not (anisotropic and len(model.coords) == 2):
        raise ValueError("skewed=True needs two coordinates, and anisotropic=True.")
    if angle is None:
        angle = defaults.default_angle(rough, geometry, times) if anisotropic else 0.0
    if nonstationary is None:
        is_plain = kernel is None and gaussian and not (calibration or observed.shapes or time)
        nonstationary = ["space"] * (is_plain and shows_variation(rough, model.design, geometry))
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
    names = parameter_names(components) + measurement.names
    sds = [component.sd_name for component in components]
    effects = ["coefficients", BIAS] if calibration else ["coefficients"]
    with double_precision():
        further = {name: defaults.skew_prior() for name in names if name.startswith("skew")}
        further |= local_sd.defaults() if local_sd else {}
    names = list(dict.fromkeys([*names, *further]))
    known = [name for name in names + effects if not (local_sd and name in local_sd.weights)]
    signed = [*signed, BIAS, *(name for name in further if name != VARIATION)]
    model.priors = check_priors(priors, known, signed=signed, may_vanish=sds)
    if callable(model.priors.get(VARIATION)):
        raise ValueError(f"The prior for {VARIATION!r} must be a distribution or a number.")

    gaps = None
    if partition.get("knot_scheme") == "cube":
        frame = model.data[~model.is_observed & model.layout.usable(model.data)]
        gaps = inputs.of(model.layout.rows(frame)) if len(frame) else None
    if not gaussian and not time and len(observed) > _MOST_ROWS_ON_THE_FULL_LAYOUT:
        partition |= {name: partition.get(name) or value for name, value in _LEAN_LAYOUT.items()}
    layout = PartitionLayout(
        geometry=geometry,
        time_dim=X.shape[1] - 1 if time else None,
        space_dims=inputs.columns["space", None] if inputs.extras or inputs.scaled else None,
        splits=None if splits is None else tuple(splits),
        prediction_sites=gaps,
        angle=angle,
        **partition,
    )
    layout = layout if observed.shapes else layout.for_long_records(X)
    shifts, finer = whole_number("shifts", shifts), check_prediction_knots(prediction_knots)
    if finer and shifts > 1:
        raise ValueError("shifts= and prediction_knots= both remove seams. Give one of the two.")
    if finer is None:
        is_plain = shifts == 1 and not observed.shapes
        finer = inputs.form.prediction_knots(layout, inputs.padded(X)) if is_plain else 0
    if gaussian and not observed.shapes:
        layout = layout.for_few_rows(len(X), inputs.form.is_smooth)
    spread = image_spread or defaults.residual_spread(rough, model.design)
    spread = max(spread, measurement.least_spread)
    medians = inputs.medians(defaults.prior_medians(own, rough, spread, geometry, times))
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
    is_calibration = isinstance(measurement, Calibration)
    return local_sd, replace(measurement, inner=noise) if is_calibration else noise  # type: ignore[type-var]
