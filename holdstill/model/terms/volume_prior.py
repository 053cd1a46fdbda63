"""What a head is like before the data: the volume as a Gaussian field."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from holdstill.data import StackLayout
from holdstill.model.batches import Spread
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import Planes, as_cut
from holdstill.model.maths.fourier import blur, centred, fft, frequencies_per_mm, ifft, power

_PIECE_VOXELS = 100_000  # what stays in a core's cache
_AROUND_MM = 2.0  # the Gaussian width over which the energy of detail is averaged
_FEATURELESS = 0.1  # of the usual energy of detail: what may yet appear where there is none so far
_LEAST_VARIANCE = 1e-3  # of the largest along the stack; `coefficients` leaves frequencies with less alone
_THROUGH_OVER_IN_PLANE, _SLOWEST_PER_MM = 0.6, 0.01  # where the spectrum along the stack begins to fall
_PROFILE_FLOOR, _PROFILE_SOFTNESS = 1e-3, 0.8  # a real slice profile has neither the zeros nor the edges of a box
_N_ALIASES = 3  # on either side; the profile leaves nothing of further ones
_N_RADII = 128  # at which those are summed
_PRECONDITIONING = 0.2  # of the diagonal, which overstates what undersampled lines tell


class VolumePrior:
    """The volume is a mean plus `envelope * F^-1(deviations * coefficients)`, for coefficients of unit variance.

    It is already blurred by the slice profile, and nearly real. In-plane its spectrum is the data's own. Along the
    stack, fine detail changes quickly and coarse detail slowly. Both arrays have their centres at index 0.

    `imaginary` is the variance of the imaginary part over the real part's. The envelope is the head's outline, or
    follows the energy of the `detail` (plane, phase, read) that has been found. What the trains saw differently then
    goes to the edges that can have caused it, and not into ghosts of them.
    """

    def __init__(
        self,
        layout: StackLayout,
        planes: Planes,
        lines: Lines,
        heights_mm: Tensor,
        outlines: Tensor,
        spread: Spread,
        imaginary: float,
        detail: Tensor | None = None,
    ) -> None:
        self.layout, self.planes, self.spread = layout, planes, spread
        planes_mm = planes.heights_mm(lines.device)

        def on_planes(values: Tensor, at_mm: Tensor) -> Tensor:
            """Smooth between the slices, and constant beyond them."""
            gaps = (planes_mm.clamp(heights_mm[0], heights_mm[-1])[:, None] - at_mm) / layout.spacing_mm
            return torch.tensordot(torch.softmax(-gaps.square(), dim=1), values, 1)

        envelope = as_cut(on_planes(outlines, heights_mm))
        if detail is not None:
            energy, inside = on_planes(blur(power(detail), lines.grid, _AROUND_MM), planes_mm).relu(), envelope.square()
            envelope = (energy * inside.sum() / energy.sum().clamp(min=1e-20) + _FEATURELESS * inside).sqrt()
        self._envelope = torch.stack([envelope, envelope * math.sqrt(imaginary)], dim=-1)
        self._planes, self._rows = (_pieces(n, n_pieces(envelope)) for n in envelope.shape[:2])

        radii_per_mm = as_cut(torch.hypot(*frequencies_per_mm(lines.grid, lines.device)))
        along_per_mm = torch.fft.fftfreq(planes.count, planes.spacing_mm, device=lines.device)[:, None, None]
        variances = falloff(along_per_mm, radii_per_mm, layout.thickness_mm)
        scale = as_cut(lines.spectrum.mean(0)) / envelope.square().mean() / variances.mean(0)
        spline = 0.75 + 0.25 * torch.cos(2 * math.pi * along_per_mm * planes.spacing_mm)  # the cut's own smoothing
        self._deviations = ((scale * variances).sqrt() / spline).to(torch.complex64)
        # The slices sample the volume, so each frequency along the stack stands for all its aliases.
        radii, indices = torch.linspace(0, 1, _N_RADII, device=lines.device), (radii_per_mm / radii_per_mm.max()).sqrt()
        others = along_per_mm + centred(2 * _N_ALIASES + 1, lines.device)[:, None] / layout.spacing_mm
        aliases = falloff(others, radii.square() * radii_per_mm.max(), layout.thickness_mm).sum(1)
        aliases = aliases[:, (indices * (_N_RADII - 1)).round().long()]
        self._sampled_variances = scale * aliases * planes.spacing_mm / layout.spacing_mm

    def volume(self, coefficients: Tensor) -> Tensor:
        """Both are complex (plane, phase, read)."""
        if len(self._rows) == 1:
            return self._enveloped(ifft(coefficients * self._deviations, (-3, -2, -1)), slice(None))
        volume = torch.empty_like(coefficients)

        def along_stack(rows: slice) -> None:
            volume[:, rows] = ifft(coefficients[:, rows] * self._deviations[:, rows], (-3,))

        def in_plane(planes: slice) -> None:
            volume[planes] = self._enveloped(ifft(volume[planes]), planes)

        self.spread(along_stack, self._rows)
        self.spread(in_plane, self._planes)
        return volume

    def coefficients(self, volume: Tensor) -> Tensor:
        """The inverse of `volume`, but for what the slice profile hardly lets through."""
        even, variances = torch.view_as_complex(torch.view_as_real(volume) / self._envelope), power(self._deviations)
        return fft(even, (-3, -2, -1)) * (self._deviations / (variances + _LEAST_VARIANCE * variances.amax(0)))

    def adjoint(self, parts: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """The adjoint of `volume` over the real numbers, for the sum of `Cuts.windows` and their `Cuts.adjoint`."""
        if len(self._rows) == 1:
            volume = torch.zeros_like(self._deviations)
            for windows, planes in parts:
                volume.index_add_(0, windows.flatten(), planes.flatten(0, 1))
            return fft(self._enveloped(volume, slice(None)), (-3, -2, -1)).mul_(self._deviations)
        volume = torch.empty_like(self._deviations)
        runs = [pair for windows, planes in parts for pair in zip(windows[0].tolist(), planes.unbind(1), strict=True)]

        def in_plane(planes: slice) -> None:
            total = torch.zeros_like(volume[planes])
            for first, run in runs:
                start, stop = max(first, planes.start), min(first + len(run), planes.stop)
                if start < stop:
                    total[start - planes.start : stop - planes.start] += run[start - first : stop - first]
            volume[planes] = fft(self._enveloped(total, planes))

        def along_stack(rows: slice) -> None:
            volume[:, rows] = fft(volume[:, rows], (-3,)).mul_(self._deviations[:, rows])

        self.spread(in_plane, self._planes)
        self.spread(along_stack, self._rows)
        return volume

    def preconditioner(self, coverage: Tensor) -> Tensor:
        """The inverse of the normal matrix's diagonal, for a slice's usual diagonal `coverage` (phase, read)."""
        return (1 / (1 + _PRECONDITIONING * self._sampled_variances * as_cut(coverage))).to(torch.complex64)

    def _enveloped(self, volume: Tensor, planes: slice) -> Tensor:
        return torch.view_as_complex(torch.view_as_real(volume).mul_(self._envelope[planes]))


def n_pieces(volume: Tensor) -> int:
    """On a CPU a large volume is transformed in pieces, which the cores share."""
    return max(volume.numel() // _PIECE_VOXELS, 1) if volume.device.type == "cpu" else 1


def _pieces(length: int, count: int) -> list[slice]:
    size = math.ceil(length / count)
    return [slice(first, first + size) for first in range(0, length, size)]


def falloff(along_per_mm: Tensor, radii_per_mm: Tensor, thickness_mm: float) -> Tensor:
    """The volume's variance at these frequencies along the stack, for these in-plane; not normalised."""
    cycles = along_per_mm * thickness_mm
    profile = (torch.sinc(cycles).square() + _PROFILE_FLOOR) * torch.exp(-_PROFILE_SOFTNESS * cycles.square())
    fall = 1 + (along_per_mm / (_THROUGH_OVER_IN_PLANE * radii_per_mm + _SLOWEST_PER_MM)).square()
    return profile * fall.rsqrt() / fall
