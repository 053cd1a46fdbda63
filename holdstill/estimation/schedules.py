"""The schedules: which levels a stack and a lone slice go through. `stack.py` and `lone_slice.py` run them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from holdstill.estimation.alignment import are_aligned, realigned
from holdstill.estimation.anchors import after_a_level
from holdstill.estimation.levels import Level, with_fresh_trust
from holdstill.estimation.measurements import COARSE_MM, FINE_MM, MIDDLE_MM
from holdstill.model.error import ROUGH, ErrorModel
from holdstill.model.model import Model
from holdstill.model.terms.curve import Curve
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.gains import Gains
from holdstill.model.terms.poses import Poses, extent
from holdstill.model.terms.sensitivities import COARSE_TERMS, Sensitivities
from holdstill.model.terms.spin_history import SpinHistory

COARSEST_MM = 16.0  # a move of several mm is still less than a pixel
FEW_COILS = 8  # enough to find the motion of a stack
_FEWEST_ITERATIONS, _ITERATIONS_PER_MM, _SMALL_MM = 15, 8, 0.5
_NEARLY_FULL = 1.7  # times the scan's pixel size: five eighths of the matrix, where most of the slow settling is done
_SETTLED = 0.04  # mm and deg
_INSIDE_A_TRAIN = 0.08  # mm and deg at the fine level, which is twice that at the last echo
_DRIFT_IN_DOUBT = 0.3  # the share of it that the neighbouring trains may misjudge


def _by_motion(most: int) -> Callable[[Model], int]:
    """The further the head moved, the more slices share each part of it, and the longer news takes to cross them."""
    return lambda model: min(
        _FEWEST_ITERATIONS + int(_ITERATIONS_PER_MM * max(float(extent(model.poses.values)) - _SMALL_MM, 0)), most
    )


def _by_poses(each: int, most: int) -> Callable[[Model], int]:
    """Motion that neighbouring lines share is the slowest to converge, and more poses have more such patterns."""
    return lambda model: min(each * model.poses.n_anchors, most)


def _exactly(count: int) -> Callable[[Model], int]:
    return lambda _: count


# The columns are pixel_mm, head_iterations, most_steps, iterations and tolerance.

# While the poses are far off the gains are held, since a train's phase can pass for a shift. The first level
# trusts all trains: before the sensitivities are fitted, the bright centre of k-space would pass for an outlier.
_ROUGH = Level(
    COARSE_MM,
    10,
    8,
    _by_motion(45),
    0.4,
    ROUGH,
    (Gains.name, Curve.name, SpinHistory.name, Drift.name),
    FEW_COILS,
    COARSE_TERMS,
    prepare=realigned,
)
STACK_START = (
    replace(_ROUGH, pixel_mm=COARSEST_MM, slack=0.2, robust=False, prepare=lambda model: model),
    _ROUGH,
    *[replace(_ROUGH, skip=lambda model, _: are_aligned(model))] * 2,
    Level(COARSE_MM, 0, 3, _by_motion(45), 0.15, ErrorModel(0.15)),
    Level(COARSE_MM, 0, 3, _by_motion(45), 0.07, ErrorModel(0.07), skip=lambda _, moved: moved < _SETTLED),
    Level(COARSE_MM, 0, 3, _by_motion(45), 0.04, ErrorModel(0.04), skip=lambda _, moved: moved < _SETTLED),
)
KNOWN_START = (
    replace(STACK_START[0], most_steps=2, slack=0.0),
    replace(_ROUGH, most_steps=2, prepare=lambda model: model),
    *STACK_START[-3:-1],
)
# A finer volume would tell nothing of a calm head, whose slices take their fine detail from their own lines.
CALM_STACK = (Level(MIDDLE_MM, 6, 5, _exactly(10), 0.1, held=()),)
MOVING_STACK = (Level(MIDDLE_MM, 12, 4, _by_motion(25), 0.1, n_coils=FEW_COILS, n_terms=COARSE_TERMS),)
STACK_POLISH = (Level(FINE_MM, 8, 3, _exactly(15), 0.15, held=()),)
# In fine detail the volume would use through-plane poses to fit the noise, and the fluid has too little signal.
_FINE = Level(None, held=(Poses.name, Sensitivities.name, SpinHistory.name, Fluid.name, Drift.name))
_FOLLOWING = replace(_FINE, head_iterations=6, most_steps=3, iterations=_exactly(18), tolerance=0.1, least_gain=0.001)
BEFORE_THE_PERIPHERY = (replace(_FINE, head_iterations=4),)


def final_volume(model: Model, pixel_mm: float) -> tuple[Level, ...]:
    """For a scan with pixels of this size. Where the head moved inside trains, each finer level shows more echoes."""
    nearly_full_mm = _NEARLY_FULL * pixel_mm if _NEARLY_FULL * pixel_mm < FINE_MM else None
    doubts, drift = model.curve.excursions(model.lines), model.terms.get(Drift.name)
    doubts = doubts + _DRIFT_IN_DOUBT * drift.excursions(model.lines) if isinstance(drift, Drift) else doubts
    if doubts.max() > _INSIDE_A_TRAIN:
        return replace(_FOLLOWING, pixel_mm=nearly_full_mm), replace(_FOLLOWING, detail_iterations=4)
    return (
        replace(_FINE, pixel_mm=nearly_full_mm, head_iterations=4),
        replace(_FINE, pixel_mm=nearly_full_mm, head_iterations=12, prepare=with_fresh_trust),
        replace(_FINE, head_iterations=8, detail_iterations=18, least_gain=0.003),
    )


_FAR_OFF = Level(COARSE_MM, 6, 20, _exactly(15), 0.15, ROUGH, (Gains.name, Curve.name), n_terms=COARSE_TERMS)
_FAR_OFF = replace(_FAR_OFF, robust=False, prepare=after_a_level)
SLICE_START = (replace(_FAR_OFF, head_iterations=0),)
SLICE_RESTART = (
    replace(_FAR_OFF, pixel_mm=COARSEST_MM, head_iterations=0),
    replace(_FAR_OFF, pixel_mm=11.0),
    _FAR_OFF,
)
SLICE_SETTLING = (
    Level(MIDDLE_MM, 6, 8, _exactly(18), 0.05, prepare=after_a_level),
    Level(MIDDLE_MM, 0, 8, _exactly(18), 0.05, held=()),
)
SLICE_POLISH = (
    Level(MIDDLE_MM, 2, 4, _by_poses(14, 150), 0.06, held=()),
    Level(FINE_MM, 6, 3, _by_poses(6, 50), 0.1, held=()),
)
# A peripheral shot's match is only as sharp as the pixels. But in a small k-space the coils tie the bands together.
SMALL_KSPACE = (Level(None, 0, 4, _exactly(30), 0.05),)
