"""Find a shot's in-plane pose anywhere in a wide range, by correlating it with an image that the other shots gave."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.compiled_operator import fastest_operator
from holdstill.model.error import of_prediction
from holdstill.model.maths.cut import as_image
from holdstill.model.maths.fourier import frequencies_per_mm, phasor, power, to_kspace
from holdstill.model.maths.warp import warp
from holdstill.model.model import Model

_JUMP = 14.0  # log odds against a new pose: about the logarithm of the number of distinct candidates
_NOISE_LIMITED = 6.0  # deviations; above it the prediction's own error limits the odds, and that grows with the signal
_PEAK = 0.6  # mm and deg that a peak spans on either side, with pixels of 1 mm
_FAINT_ROW = 0.003  # of the brightest row's energy; the coils spread a shot this faintly over all of k-space
_ROTATIONS_AT_ONCE = 8  # bounds the memory


@dataclass(frozen=True, eq=False)
class Candidates:
    """A grid of poses: each axis is real (n,), with the grid's centre in its middle. A peak spans `width`."""

    read_mm: Tensor
    phase_mm: Tensor
    rotation_deg: Tensor
    width: float

    @classmethod
    def around(
        cls, pose: Tensor, reach: tuple[float, float, float], steps: tuple[float, float, float], scale: float = 1.0
    ) -> Candidates:
        """`steps` are for pixels of 1 mm, and grow with `scale`, the `coarseness`, as the peaks do."""
        sizes = [scale * step for step in steps]
        counts = (round(each / step) for each, step in zip(reach, sizes, strict=True))
        read_mm, phase_mm, rotation_deg = (
            at + size * torch.arange(-n, n + 1, device=pose.device)
            for at, size, n in zip(pose, sizes, counts, strict=True)
        )
        return cls(read_mm, phase_mm, rotation_deg, _PEAK * scale)

    def pose(self, flat_index: int) -> Tensor:
        """The pose at an index into a flattened (rotation, phase, read) volume."""
        rotation, rest = divmod(flat_index, len(self.phase_mm) * len(self.read_mm))
        row, column = divmod(rest, len(self.read_mm))
        return torch.stack([self.read_mm[column], self.phase_mm[row], self.rotation_deg[rotation]])

    def near(self, pose: Tensor) -> Tensor:
        """Boolean (rotation, phase, read): the candidates that belong to a peak at `pose`."""
        axes = self.read_mm, self.phase_mm, self.rotation_deg
        read, phase, rotation = ((axis - at).abs() <= self.width for axis, at in zip(axes, pose, strict=True))
        return rotation[:, None, None] & phase[:, None] & read


def coarseness(grid: Grid) -> float:
    """How many times wider than with pixels of 1 mm a peripheral shot's peak is."""
    return max(grid.pixel_mm[0], 1.0)


def back_projections(model: Model) -> Tensor:
    """Complex (slice, shot, phase, read): the k-space of each shot alone, coils combined, in the scanner's frame."""
    lines, at_rest = model.lines, model.lines.energy.new_zeros(*model.trust.shape, 3)
    kind = fastest_operator(lines.grid, model.sensitivities.values)
    operator = kind(lines.grid, lines.offsets, lines.shots, at_rest, model.sensitivities.values, slight=True)
    weights = model.line_multiplier.conj() * of_prediction(lines.n_coils).weights(lines)
    return to_kspace(as_image(operator.adjoint(lines.data * weights)))


def correlate(grid: Grid, image: Tensor, spectra: Tensor, candidates: Candidates) -> Tensor:
    """(shot, rotation, phase, read): how many deviations above chance each of `spectra` matches the moved image.

    `spectra` is (shot, phase, read), from `back_projections`. One small transform gives all shifts at once.
    """
    by_row = power(spectra).sum((0, 2))
    rows = torch.nonzero(by_row > _FAINT_ROW * by_row.max())[:, 0]
    along_phase, along_read = frequencies_per_mm(grid, image.device)
    to_phase = phasor(2 * math.pi * candidates.phase_mm[:, None] * along_phase[rows, 0])
    to_read = phasor(2 * math.pi * along_read[:, None] * candidates.read_mm)
    scores = []
    for angles in candidates.rotation_deg.split(_ROTATIONS_AT_ONCE):
        rotated = to_kspace(warp(image, torch.nn.functional.pad(angles[:, None], (2, 0)), grid.pixel_mm))
        products = spectra[:, None, rows] * rotated[:, rows].conj()
        chance = (power(products).sum((2, 3), keepdim=True) / 2).sqrt().clamp(min=1e-20)
        scores.append((to_phase @ (products @ to_read)).real / chance)
    return torch.cat(scores, dim=1)


def best_path(scores: Tensor, candidates: Candidates) -> list[tuple[Tensor, float, float]]:
    """For each shot a pose, its match and its margin, given that a head mostly stays where it was (Viterbi).

    The path starts at the middle candidate. Shots that share a pose pool their evidence.
    """
    evidence = (scores.clamp(min=0).square() / 2).flatten(1)
    evidence /= (scores.flatten(1).amax(1, keepdim=True) / _NOISE_LIMITED).clamp(min=1)
    past = torch.full_like(evidence[0], -_JUMP)
    past[len(past) // 2] = 0
    totals = []
    for each in evidence:
        totals.append(each + torch.maximum(past, past.max() - _JUMP))
        past = totals[-1]
    future, path = torch.zeros_like(past), []
    for each, total, score in zip(evidence.flip(0), totals[::-1], scores.flip(0), strict=True):
        odds = total + future
        best = int(odds.argmax())
        pose = candidates.pose(best)
        rival = odds.masked_fill(candidates.near(pose).flatten(), -torch.inf).max()
        path.append((pose, float(score.flatten()[best]), float(odds[best] - rival)))
        future = torch.maximum(future + each, (future + each).max() - _JUMP)
    return path[::-1]
