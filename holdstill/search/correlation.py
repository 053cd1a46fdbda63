"""Find a shot's pose anywhere in a wide range, by correlating it with an image that the other shots gave."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from holdstill.data import Grid
from holdstill.model.maths.fourier import frequencies_per_mm, phasor, power, to_kspace
from holdstill.model.maths.warp import warp
from holdstill.search.problem import Estimate, View

if TYPE_CHECKING:
    from holdstill.search.stack.problem import Batch

REACH = (13.0, 13.0, 13.0)  # of the search for a peripheral shot, from the pose before it, in mm and deg
STEPS = (0.4, 0.25, 0.33)
MATCH = 3.0  # deviations that show a shot to fit the pose of its neighbour
SURE_MATCH, SURE_MARGIN = 5.0, 9.0  # in deviations, and in log odds over any other peak
_JUMP = 14.0  # log odds against a new pose: about the logarithm of the number of distinct candidates
_NOISE_LIMITED = 6.0
_PEAK = 0.6  # mm and deg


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
        turn, rest = divmod(flat_index, len(self.phase_mm) * len(self.read_mm))
        row, column = divmod(rest, len(self.read_mm))
        return torch.stack([self.read_mm[column], self.phase_mm[row], self.rotation_deg[turn]])

    def near(self, pose: Tensor) -> Tensor:
        """Boolean (rotation, phase, read): the candidates that belong to a peak at `pose`."""
        axes = self.read_mm, self.phase_mm, self.rotation_deg
        read, phase, turn = ((axis - at).abs() <= self.width for axis, at in zip(axes, pose, strict=True))
        return turn[:, None, None] & phase[:, None] & read


def coarseness(grid: Grid) -> float:
    """How many times wider than with pixels of 1 mm a peripheral shot's peak is."""
    return max(grid.pixel_mm[0], 1.0)


def prediction_error(n_coils: int) -> float:
    """Signal that the image does not predict acts as noise. This share of its amplitude is alike in all coils."""
    return 0.5 * n_coils**0.5


def prediction_weights(view: View | Batch) -> Tensor:
    """Real (line, 1, read): inverse variances of the data against a prediction."""
    return view.measured / (1 + prediction_error(view.data.shape[1]) ** 2 * view.energy)


def back_project(view: View, estimate: Estimate, shots: list[int]) -> Tensor:
    """Complex (phase, read): the k-space of these shots alone, coils combined, in the scanner's frame."""
    own = view.only(shots)
    unmoved = replace(estimate, poses=torch.zeros_like(estimate.poses), groups=(0,) * view.n_shots)
    return to_kspace(own.operator(unmoved).adjoint(own.data * own.gains(estimate).conj() * prediction_weights(own)))


def correlate(view: View, image: Tensor, spectra: Tensor, candidates: Candidates) -> Tensor:
    """(shot, rotation, phase, read): how many deviations above chance each of `spectra` matches the moved image.

    `spectra` is (shot, phase, read), from `back_project`. One small transform gives all shifts at once.
    """
    by_row = power(spectra).sum((0, 2))
    rows = torch.nonzero(by_row > 0.003 * by_row.max())[:, 0]
    along_phase, along_read = frequencies_per_mm(view.grid, image.device)
    to_phase = phasor(2 * math.pi * candidates.phase_mm[:, None] * along_phase[rows, 0])
    to_read = phasor(2 * math.pi * along_read[:, None] * candidates.read_mm)
    scores = []
    for angles in candidates.rotation_deg.split(8):
        turned = to_kspace(warp(image, torch.nn.functional.pad(angles[:, None], (2, 0)), view.grid.pixel_mm))
        products = spectra[:, None, rows] * turned[:, rows].conj()
        chance = (power(products).sum((2, 3), keepdim=True) / 2).sqrt().clamp(min=1e-20)
        scores.append((to_phase @ (products @ to_read)).real / chance)
    return torch.cat(scores, dim=1)


def best_path(scores: Tensor, candidates: Candidates) -> list[tuple[Tensor, float, float]]:
    """For each shot a pose, its match and its margin, given that a head mostly stays where it was (Viterbi).

    The path starts at the middle candidate. Shots that share a pose pool their evidence.
    """
    evidence = (scores.clamp(min=0).square() / 2).flatten(1)
    # Above the noise it is the prediction's own error that limits the odds, and that grows with the signal.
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
