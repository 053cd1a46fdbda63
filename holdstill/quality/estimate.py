"""The error to expect in each pixel: a sum of the `Evidence`, with weights that were fitted on simulated scans."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from holdstill.data import Search
from holdstill.quality.evidence import KINDS, Evidence, enlarged

Weights = dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]]
WITHOUT_WEIGHTS = Path(__file__).with_name("physics.json")


class Sums(BaseModel):
    """Three weighted sums of the kinds of evidence. A kind that is not named counts for nothing.

    Attributes
    ----------
    shown, still
        The error of the image that is shown, and that of ARC had the head not moved.
    own
        The part of the correction's error that ARC lacks. Over their difference, it is ARC's share in the best mean.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    shown: Weights
    still: Weights
    own: Weights


class Calibration(BaseModel):
    """For slices that were solved with their `stack`, and for those solved in their `plane`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1] = 1
    stack: Sums
    plane: Sums


@cache
def default_calibration() -> Calibration:
    """That of method `physics`. It also serves weights that have none of their own."""
    return Calibration.model_validate(json.loads(WITHOUT_WEIGHTS.read_text()))


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors are root mean squares in the head, over the image's, with the coil's shading taken out.

    Attributes
    ----------
    error, still, arc
        Of the image that is shown, of a still scan, and of ARC.
    shaded_error, shaded_still
        The first two with the shading left in.
    arc_share
        ARC's weight in the best mean of the two images. It assumes less, so it counts where little moved.
    variances
        (phase, read), in the cells and units of the evidence.
    causes
        What the error is made of, as in `KINDS`, and each one's share of its energy. The largest comes first.
    """

    error: float
    still: float
    arc: float
    shaded_error: float
    shaded_still: float
    arc_share: float
    variances: np.ndarray
    causes: dict[str, float]

    @classmethod
    def of(cls, evidence: Evidence, calibration: Calibration, search: Search, *, only_arc: bool = False) -> Estimate:
        """With `only_arc`, the model did not suit data that are sound, so nothing that comes from it counts."""
        sums, fractions = getattr(calibration, search), evidence.fraction(evidence.maps)
        shown, still, own = (as_vector(each) for each in (sums.still if only_arc else sums.shown, sums.still, sums.own))
        variances, of_still = (np.tensordot(each, evidence.maps, 1) for each in (shown, still))
        changed = float(evidence.fraction(evidence.of("changed")))
        arc_share = 1.0 if only_arc else min(float(own @ fractions) / max(changed, 1e-30), 1.0)

        causes = dict.fromkeys(KINDS.values(), 0.0)
        for cause, energy in zip(KINDS.values(), shown * fractions, strict=True):
            causes[cause] += float(energy / max(shown @ fractions, 1e-30))
        even = shown @ fractions, still @ fractions, shown @ fractions + (1 - arc_share) ** 2 * changed
        error, still_error, arc, *shaded = np.sqrt(
            [*even, *evidence.fraction(np.array([variances, of_still]), even=False)]
        ).tolist()
        ranked = dict(sorted(causes.items(), key=lambda cause: -cause[1]))
        return cls(error, still_error, arc, shaded[0], shaded[1], arc_share, variances, ranked)

    def error_map(self, shape: tuple[int, ...]) -> np.ndarray:
        """Float32 (phase, read) on the output grid, in the units of the evidence."""
        return enlarged(np.sqrt(self.variances), shape)


def as_vector(weights: Weights) -> np.ndarray:
    """(kind,), in the order of `KINDS`."""
    return np.array([weights.get(kind, 0.0) for kind in KINDS])
