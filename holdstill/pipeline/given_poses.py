"""Hold a tracker's poses against the data. The estimated error counts them as sure, and would pass wrong ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from holdstill.data import HEAD_RADIUS_MM, SliceResult
from holdstill.estimation.stack import coarse_motion
from holdstill.pipeline.method import Means, measured
from holdstill.pipeline.uncorrected import Slice
from holdstill.raw.stacks import StackPlan

_MOST_MM = 0.5  # root mean square; true poses came to 0.1 to 0.3 in simulated stacks


def objection_to_poses(slices: Sequence[Slice], plan: StackPlan, means: Means) -> str:
    """Why poses that are held cannot be right, if a coarse estimate that starts from them goes elsewhere."""
    assert plan.known
    with torch.no_grad():
        measurements = measured(slices, means)
        model = coarse_motion(measurements, plan.layout, means.spread, None, replace(plan.known, held=False))
    found, central = model.poses.values.cpu().numpy(), measurements.central.cpu().numpy()
    gaps = np.concatenate(
        [(found[n, : len(own)] - own)[central[n, : len(own)]] for n, own in enumerate(plan.known.poses)]
    )
    # Any one pose may serve as zero, and a rotation moves two of a point's three coordinates.
    gaps_mm = (gaps - gaps.mean(0)) * np.repeat([1, np.radians(HEAD_RADIUS_MM) * np.sqrt(2 / 3)], 3)
    gap_mm = float(np.sqrt(np.mean(np.sum(gaps_mm**2, axis=1))))
    advice = "check their signs, axes and clock, or set poses_as to start"
    return f"the given poses are {gap_mm:.1f} mm from those that the data show; {advice}" * (gap_mm > _MOST_MM)


def withheld(result: SliceResult, reason: str, *, shows_arc: bool) -> SliceResult:
    """Rejected, and not for the patient's motion. Its estimated errors rest on those poses, so they go."""
    return replace(
        result,
        status="rejected",
        quality="unexplained",
        reason=reason,
        image=result.arc_image if shows_arc else result.image,
        shots=tuple(replace(each, reliable=False) for each in result.shots),
        motion=tuple(replace(each, reliable=False) for each in result.motion),
        echo_motion=tuple(replace(each, reliable=False) for each in result.echo_motion),
        tremor=False,
        error_fraction=None,
        even_error_fraction=None,
        error_map=None,
    )
