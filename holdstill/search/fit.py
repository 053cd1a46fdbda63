"""What either search hands on for one slice, to be mended and judged."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from holdstill.search.problem import Estimate, Problem, View


@dataclass(frozen=True)
class Record:
    """What is known of each shot. Those neither `used` nor `spoiled` could not be placed.

    Attributes
    ----------
    misfits
        For every shot, as in `misfit.shot_misfits`; zero where it was not measured.
    spoiled
        Left out, as no pose explains them.
    sure
        Those whose pose the data pin down.
    """

    misfits: tuple[float, ...]
    used: tuple[int, ...]
    spoiled: tuple[int, ...] = ()
    sure: frozenset[int] = frozenset()

    @property
    def unplaced(self) -> list[int]:
        return [shot for shot in range(len(self.misfits)) if shot not in self.used + self.spoiled]


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The stack's knowledge of one slice. Points are a coarse grid (phase, read) over the field of view.

    Attributes
    ----------
    cuts
        Complex (3, phase, read): the volume one slice below the view, at it, and one slice above it.
    taken_out
        Complex (line, coil, read): what was taken out of the view's data.
    offsets
        Real (shot, *points): how far above the view each train's cut lay, in slice thicknesses.
    unseen
        Real (shot, *points): the share of a shot's fine detail that no train measured near enough to the view.
    in_head
        Real points, which add up to one.
    distrust
        Real (shot,): the logarithm of how much worse than the others a train fits.
    scan
        Real (4,): log thickness in mm, log spacing over thickness, and whether a slice lies below and above.
    """

    cuts: Tensor
    taken_out: Tensor
    offsets: Tensor
    unseen: Tensor
    in_head: Tensor
    distrust: Tensor
    scan: Tensor


@dataclass(frozen=True, eq=False)
class ThroughPlane:
    """What the stack's search knows of one slice, beyond its plane.

    Attributes
    ----------
    poses
        (shot, 6), as in `holdstill.model.maths.rigid`.
    distance_mm, reach_mm
        How far the furthest train's cut lay from the view, as a root mean square over the head; and how
        far it may lie for the stack's other slices to confirm it.
    taken_out
        The energy of what the trains saw differently from the view, which was taken out of the data.
    unseen
        The energy by which the view may be wrong, as no train lay close enough to it.
    unexplained_share
        The ratio of `misfit.unexplained_energies`, summed over the whole stack.
    smear_mm
        How far the head strayed inside most of the slice's trains, as a root mean square.
    surroundings
        None for a calm head: its trains all saw the slice itself, so the neighbours have nothing to add.
    clean
        Whether the head is calm, no shot is left out, and the noise is so low that mending would gain next to nothing.
    """

    poses: Tensor
    distance_mm: float
    reach_mm: float
    taken_out: float
    unseen: float
    unexplained_share: float
    smear_mm: float
    surroundings: Surroundings | None
    clean: bool


@dataclass(frozen=True, eq=False)
class SliceFit:
    """A slice as one shot saw it: the centre shot, or a calm head's most typical one.

    Attributes
    ----------
    view
        The used shots at full size, as they would be had none of them left the plane.
    estimate, transfer
        The least-squares fit to `view`, as `joint.fit_image` gives it.
    """

    problem: Problem
    view: View
    estimate: Estimate
    transfer: Tensor
    record: Record
    through_plane: ThroughPlane | None = None

    @property
    def residual(self) -> Tensor:
        """What the estimate leaves of the view's data."""
        return self.view.residual(self.estimate)
