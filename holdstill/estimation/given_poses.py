"""Hold a tracker's poses against the data, since the image can absorb much of their error and leave no residual."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

from holdstill.data import HEAD_RADIUS_MM, KnownMotion
from holdstill.estimation.certainty import SURE_DEVIATION
from holdstill.estimation.stack import StackFit, coarse_motion
from holdstill.model.terms.volume import Volume

_COARSE_ERROR_MM = 0.3  # root mean square: the most by which the coarse estimate left true poses in simulated stacks


def held_against_data(stack: StackFit, known: KnownMotion) -> tuple[StackFit, str]:
    """The poses count as unsure by as much as a coarse estimate that starts from them goes elsewhere; and a remark."""
    model, measurements = stack.model, stack.measurements
    layout = cast(Volume, model.head).prior.layout
    found = coarse_motion(measurements, layout, model.spread, None, replace(known, held=False))
    gaps = (found.poses.values - model.poses.values)[measurements.central]
    # Any one pose may serve as zero, and a rotation moves two of a point's three coordinates.
    scales = gaps.new_tensor([1.0] * 3 + [math.radians(HEAD_RADIUS_MM) * math.sqrt(2 / 3)] * 3)
    gap_mm = float(((gaps - gaps.mean(0)) * scales).square().sum(1).mean().sqrt())
    doubt_mm = math.sqrt(max(gap_mm**2 - _COARSE_ERROR_MM**2, 0))
    advice = "check their signs, axes and clock, or set poses_as to start"
    remark = f"the given poses are {gap_mm:.1f} mm from those that the data show; {advice}"
    return replace(stack, deviations=stack.deviations.clamp(min=doubt_mm)), remark * (doubt_mm > SURE_DEVIATION)
