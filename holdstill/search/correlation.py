"""Find a shot's pose anywhere in a wide range, by correlating it with an image that the other shots gave."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from holdstill.physics.fourier import frequencies_per_mm, phasor, power, to_kspace
from holdstill.physics.warp import warp
from holdstill.search.problem import Estimate, View


@dataclass(frozen=True, eq=False)
class Candidates:
    """A grid of poses: each axis is real (n,), with the grid's centre in its middle."""

    read_mm: Tensor
    phase_mm: Tensor
    rotation_deg: Tensor

    @classmethod
    def around(cls, pose: Tensor, reach: tuple[float, float, float], steps: tuple[float, float, float]) -> Candidates:
        counts = (round(each / step) for each, step in zip(reach, steps, strict=True))
        return cls(
            *(
                at + step * torch.arange(-n, n + 1, device=pose.device)
                for at, step, n in zip(pose, steps, counts, strict=True)
            )
        )

    def pose(self, flat_index: int) -> Tensor:
        """The pose at an index into a flattened (rotation, phase, read) volume."""
        turn, rest = divmod(flat_index, len(self.phase_mm) * len(self.read_mm))
        row, column = divmod(rest, len(self.read_mm))
        return torch.stack([self.read_mm[column], self.phase_mm[row], self.rotation_deg[turn]])

    def near(self, pose: Tensor, distance: float) -> Tensor:
        """Boolean (rotation, phase, read): the candidates within `distance` of `pose` in every parameter."""
        read, phase, turn = ((axis - at).abs() <= distance for axis, at in zip(vars(self).values(), pose, strict=True))
        return turn[:, None, None] & phase[:, None] & read


def back_project(view: View, estimate: Estimate, shots: list[int]) -> Tensor:
    """Complex (phase, read): the k-space of these shots alone, coils combined, in the scanner's frame."""
    own = view.only(shots)
    unmoved = replace(estimate, poses=torch.zeros_like(estimate.poses), groups=(0,) * view.n_shots)
    # Signal that the image does not predict acts as noise, and there is most of it near the centre.
    weights = own.measured / (1 + 0.25 * own.energy * own.data.shape[1])
    return to_kspace(own.operator(unmoved).adjoint(own.data * own.gains(estimate).conj() * weights))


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
