"""From a model's arguments to its `MRAHierarchy`, with every open setting chosen."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from swath.errors import whole_number
from swath.geometry.footprints import check_nodes, default_nodes
from swath.geometry.layout import PartitionLayout
from swath.inference.objective import double_precision
from swath.models.mra import defaults
from swath.models.mra.calibration import BIAS, Calibration
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.inputs import KernelInputs
from swath.models.mra.kernel import locations, parameter_names, parse_kernel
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
    kernel: str | None = None,
    anisotropic: bool | None = None,
    angle: float | None = None,
    shifts: int = 1,
    splits: Sequence[int] | None = None,
    footprint_nodes: int | None = None,
    **partition: Any,
) -> MRAHierarchy:
    """The arguments are those of `MRAModel`. This also checks `priors`, and sets them on `model`.

    `signed` names the measurement's parameters that may be fixed at any number.
    """
    observed, time, geometry = model.observed, model.time, model.geometry
    # The defaults follow the data on the link scale.
    rough = replace(observed, y=measurement.rough_latent() - measurement.offset(observed))
    times = locations(observed, time, observed)[:, -1] if time else None
    calibration = measurement if isinstance(measurement, Calibration) else None
    gaussian = isinstance(calibration.inner if calibration else measurement, GaussianNoise)
    text = defaults.default_kernel(observed, times, gaussian) if kernel is None else kernel
    if anisotropic is None:
        two_scales = kernel is None and text == defaults.SPACE_KERNEL
        anisotropic = bool(angle) or (two_scales and len(model.coords) == 2)
    if angle is None:
        angle = defaults.default_angle(rough, geometry, times) if anisotropic else 0.0
    own = parse_kernel(text, bool(time), model.layout.formula.groups)
    components = own + (calibration.fields if calibration else [])
    inputs = KernelInputs(components, observed, time, calibration.columns if calibration else {})
    inputs.check(model.layout.inputs, "noise_sd" in measurement.names)
    X = inputs.of(observed)
    names = parameter_names(components) + measurement.names
    sds = [component.sd_name for component in components]
    effects = ["coefficients", BIAS] if calibration else ["coefficients"]
    model.priors = check_priors(priors, names + effects, signed=[*signed, BIAS], may_vanish=sds)

    gaps = None
    if partition.get("knot_scheme") == "cube":
        frame = model.data[~model.is_observed & model.layout.usable(model.data)]
        gaps = inputs.of(model.layout.rows(frame)) if len(frame) else None
    if not gaussian and not time and len(observed) > _MOST_ROWS_ON_THE_FULL_LAYOUT:
        partition |= {name: partition.get(name) or value for name, value in _LEAN_LAYOUT.items()}
    layout = PartitionLayout(
        geometry=geometry,
        time_dim=X.shape[1] - 1 if time else None,
        space_dims=inputs.columns["space", None] if inputs.extras else None,
        splits=None if splits is None else tuple(splits),
        prediction_sites=gaps,
        angle=angle,
        **partition,
    )
    spread = max(defaults.residual_spread(rough, model.design), measurement.least_spread)
    medians = inputs.medians(defaults.prior_medians(own, rough, spread, geometry, times))
    medians |= calibration.field_medians(spread, geometry) if calibration else {}
    with double_precision():
        every = {name: Default(defaults.default_prior(x), x) for name, x in medians.items()}
        every |= measurement.defaults(spread)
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
        shifts=whole_number("shifts", shifts),
        footprint_nodes=nodes,
    )
    if calibration and BIAS not in model.priors:
        calibration.require_ties(hierarchy.footprints, times, geometry)
    return hierarchy
