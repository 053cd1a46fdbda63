"""What a head and its motion are like, before the data: Gaussian priors on the volume and on the poses in time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from holdstill.model.maths.cut import as_cut
from holdstill.model.maths.fourier import frequencies_per_mm
from holdstill.model.maths.solvers import BlockTridiagonal
from holdstill.search.problem import View
from holdstill.search.stack.problem import Stack

_PIECE = 1 << 18  # voxels
_IMAGINARY = 0.05  # the variance of the volume's imaginary part, over that of its real part
_THROUGH_OVER_IN_PLANE, _SLOWEST_PER_MM = 0.6, 0.01  # where the spectrum along the stack begins to fall
_PRECONDITIONING = 0.2  # of the diagonal, which overstates what undersampled lines tell
_WALK = 0.04  # mm and deg that a quiet head drifts in a second
# Six times the nominal 0.5. The model's errors are alike from sample to sample, so the data claim more than they know.
_STIFFNESS = 3.0
_ANCHOR = 1e-4  # inverse variance of a pose: any one pose of the head may serve as zero


class VolumePrior:
    """The volume is `envelope * F^-1(deviations * coefficients)`, for coefficients of unit variance.

    It is already blurred by the slice profile, and nearly real, since the maps take the smooth phase. In the plane
    its spectrum is the data's own. Along the stack, fine detail changes quickly and coarse detail slowly.

    Parameters
    ----------
    support
        Real (plane, phase, read): where the head is, from 0 to 1.
    """

    def __init__(self, stack: Stack, views: Sequence[View], support: Tensor) -> None:
        device = support.device
        self._spread, (self._planes, self._rows) = (
            stack.spread,
            (_pieces(n, n_pieces(support)) for n in support.shape[:2]),
        )
        envelope = as_cut(support)
        self._envelope = torch.stack([envelope, envelope * math.sqrt(_IMAGINARY)], dim=-1)
        radii = as_cut(torch.hypot(*frequencies_per_mm(views[0].grid, device)))
        along = torch.fft.fftfreq(stack.planes.count, stack.planes.spacing_mm, device=device)[:, None, None]
        shape = partial(falloff, radii_per_mm=radii, thickness_mm=stack.layout.thickness_mm)
        spectrum = as_cut(torch.stack([view.spectrum for view in views]).mean(0))
        variances = shape(along)
        scale = spectrum / envelope.square().mean() / variances.mean(0)
        spline = 0.75 + 0.25 * torch.cos(2 * math.pi * along * stack.planes.spacing_mm)
        self._deviations = ((scale * variances).sqrt() / spline).to(torch.complex64)
        # The slices sample the volume, so each frequency along the stack stands for all its aliases.
        spacing_mm = stack.layout.spacing_mm
        aliases = sum(shape(along + turn / spacing_mm) for turn in range(-3, 4))
        self._sampled_variances = scale * aliases * stack.planes.spacing_mm / spacing_mm

    def volume(self, coefficients: Tensor) -> Tensor:
        """Both are complex (plane, phase, read)."""
        if len(self._rows) == 1:
            return self._enveloped(torch.fft.ifftn(coefficients * self._deviations, norm="ortho"), slice(None))
        volume = torch.empty_like(coefficients)

        def along_stack(rows: slice) -> None:
            volume[:, rows] = torch.fft.ifft(coefficients[:, rows] * self._deviations[:, rows], dim=0, norm="ortho")

        def in_plane(planes: slice) -> None:
            volume[planes] = self._enveloped(torch.fft.ifft2(volume[planes], norm="ortho"), planes)

        self._spread(along_stack, self._rows)
        self._spread(in_plane, self._planes)
        return volume

    def adjoint(self, volume: Tensor) -> Tensor:
        """The adjoint of `volume`, over the real numbers. It overwrites its argument."""
        if len(self._rows) == 1:
            return torch.fft.fftn(self._enveloped(volume, slice(None)), norm="ortho").mul_(self._deviations)

        def in_plane(planes: slice) -> None:
            volume[planes] = torch.fft.fft2(self._enveloped(volume[planes], planes), norm="ortho")

        def along_stack(rows: slice) -> None:
            volume[:, rows] = torch.fft.fft(volume[:, rows], dim=0, norm="ortho").mul_(self._deviations[:, rows])

        self._spread(in_plane, self._planes)
        self._spread(along_stack, self._rows)
        return volume

    def preconditioner(self, coverage: Tensor) -> Tensor:
        """The inverse of the normal matrix's diagonal, for a slice's usual diagonal `coverage` (phase, read)."""
        return (1 / (1 + _PRECONDITIONING * self._sampled_variances * as_cut(coverage))).to(torch.complex64)

    def _enveloped(self, volume: Tensor, planes: slice) -> Tensor:
        return torch.view_as_complex(torch.view_as_real(volume).mul_(self._envelope[planes]))


def n_pieces(volume: Tensor) -> int:
    """On a CPU a large volume is transformed in pieces, which the cores share."""
    return max(volume.numel() // _PIECE, 1) if volume.device.type == "cpu" else 1


def _pieces(length: int, count: int) -> list[slice]:
    size = math.ceil(length / count)
    return [slice(first, first + size) for first in range(0, length, size)]


def falloff(along_per_mm: Tensor, radii_per_mm: Tensor, thickness_mm: float) -> Tensor:
    """The volume's variance at these frequencies along the stack, for these in the plane; not normalised."""
    cycles = along_per_mm * thickness_mm
    profile = (torch.sinc(cycles).square() + 1e-3) * torch.exp(-0.8 * cycles.square())
    fall = 1 + (along_per_mm / (_THROUGH_OVER_IN_PLANE * radii_per_mm + _SLOWEST_PER_MM)).square()
    return profile * fall.rsqrt() / fall


def along_planes(stack: Stack, images: Tensor) -> Tensor:
    """Real (slice, phase, read) to (plane, phase, read): smooth between the slices, and constant beyond them."""
    heights_mm = stack.planes.heights_mm(images.device)
    gaps = (
        heights_mm.clamp(stack.heights_mm[0], stack.heights_mm[-1])[:, None] - stack.heights_mm
    ) / stack.layout.spacing_mm
    return torch.tensordot(torch.softmax(-gaps.square(), dim=1), images, 1)


class MotionPrior:
    """A random walk in time, whose steps may be about as large as those already found near them.

    Its arguments and results are (slice, shot, 6), in mm and deg.
    """

    def __init__(self, stack: Stack, poses: Tensor, slack: float) -> None:
        """`slack` widens every step, in mm and deg, while the poses are still far off."""
        self._order = stack.order
        steps = poses.flatten(0, 1)[stack.order].diff(dim=0)
        near = torch.nn.functional.pad(steps, (0, 0, 2, 2))
        pace = (0.36 * steps + 0.22 * (near[1:-3] + near[3:-1]) + 0.1 * (near[:-4] + near[4:])).square()
        found = 0.3 * pace + 0.1 * steps.square()
        variances = _WALK**2 * stack.times_s.diff()[:, None] + 0.7 * found + 0.3 * found.mean(1, keepdim=True)
        self.step_variances = variances + slack**2 + 1e-5
        self._stiffness = _STIFFNESS / self.step_variances

    def __call__(self, poses: Tensor) -> Tensor:
        """The precision matrix times `poses`."""
        pulls = self._stiffness * poses.flatten(0, 1)[self._order].diff(dim=0)
        forces = -torch.nn.functional.pad(pulls, (0, 0, 1, 1)).diff(dim=0)
        return (_ANCHOR * poses).flatten(0, 1).index_add_(0, self._order, forces).view_as(poses)

    def with_data(self, curvatures: Tensor) -> PoseSolver:
        """The inverse of the precision matrix plus each train's own `curvatures`, (slice, shot, 6, 6)."""
        ends = torch.nn.functional.pad(self._stiffness, (0, 0, 1, 1)).double()
        diagonal = curvatures.flatten(0, 1)[self._order] + torch.diag_embed(ends[1:] + ends[:-1] + _ANCHOR)
        return PoseSolver(self._order, BlockTridiagonal(diagonal, torch.diag_embed(-ends[1:-1])))


class PoseSolver:
    """Applies a banded matrix's inverse to (slice, shot, 6)."""

    def __init__(self, order: Tensor, matrix: BlockTridiagonal) -> None:
        self._order, self._matrix = order, matrix

    def __call__(self, forces: Tensor) -> Tensor:
        flat = forces.flatten(0, 1)
        return torch.zeros_like(flat).index_copy_(0, self._order, self._matrix.solve(flat[self._order])).view_as(forces)
