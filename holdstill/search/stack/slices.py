"""Each slice's own problem, once the stack is solved.

The volume serves only for what a train saw differently from the shot that is shown. That is taken out of the data,
and what is left is a scan with motion in the plane alone.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from holdstill.model.maths.cut import Cuts, as_image
from holdstill.model.maths.fourier import centred, power, refined, resize
from holdstill.model.maths.warp import warp
from holdstill.search.fit import Record, SliceFit, Surroundings, ThroughPlane
from holdstill.search.joint import fit_image, on_view, seen_from
from holdstill.search.judge import SURE_DEVIATION, SUSPECT_MISFIT
from holdstill.search.misfit import COARSE_ERROR, FINE_ERROR, shot_misfits, unexplained_energies, without_worst_columns
from holdstill.search.problem import MIDDLE_MM, MODEL_ERROR, View
from holdstill.search.stack.certainty import (
    POINTS,
    RING_RADII_PER_MM,
    heights_at_points,
    speeds_mm_per_s,
    unseen_shares,
)
from holdstill.search.stack.gauss_newton import Level
from holdstill.search.stack.problem import Batch, Head, StackOperator

_FINE_RING = RING_RADII_PER_MM.index(0.17)
_N_ITERATIONS, _N_AFTER_VOLUME = 5, 2  # a volume at full size is nearly the answer
_N_ACROSS_GAPS = 16  # without such a volume, the rows of a shot that was left out are slow to fill
_LOW_NOISE = 0.02
_ECHO_S = 0.01  # a usual spacing of the echoes
_DOUBT = 0.3  # the variance of what is taken out, over its energy


class Solution:
    """A solved stack. `shown` is the shot whose view each slice takes; the tensors are (slice, shot)."""

    def __init__(
        self,
        level: Level,
        head: Head,
        shown: list[int],
        placed: Tensor,
        trust: Tensor,
        deviations: Tensor,
        reject_misfit: float,
    ) -> None:
        self._stack, self._head, self._volume = level.stack, head, level.prior.volume(head.coefficients)
        self._placed, self._trust, self._deviations, self._reject_misfit = placed, trust, deviations, reject_misfit
        energies = torch.stack(self._stack.spread(self._unexplained, level.batches)).sum(0)
        self._unexplained_share = float(energies[0].clamp(min=0) / energies[1].clamp(min=1))
        self._speeds = speeds_mm_per_s(self._stack, head.poses)
        self._heights_mm, self._in_head = heights_at_points(self._stack, head.poses, level.support)
        self._views, self._shown = level.views, shown
        self._clean = not self._views[0].whole and _noise_fraction(level) < _LOW_NOISE

    def fit(self, index: int) -> SliceFit:
        """The least-squares image of slice `index`, as the shown shot saw it."""
        stack, problem, solved = self._stack, self._stack.problems[index], self._views[index]
        whole, n_shots, shown = problem.view(), problem.n_shots, self._shown[index]
        estimate = seen_from(shown, solved, stack.in_plane(self._head, self._volume, index, solved, shown))
        difference = self._difference(index, solved, whole)
        distrust = (1 / self._trust[index, whole.shots, None, None] - 1) * (1 + MODEL_ERROR**2 * whole.energy)
        doubt = _DOUBT * _along_readout(power(difference).mean(1, keepdim=True)) + distrust
        flat = replace(whole, data=whole.data - difference, doubt=doubt, model_error=0.0).within_grid(estimate)

        placed, known = self._placed[index, :n_shots].tolist(), on_view(whole, estimate)
        flat = flat.at(known)
        # A coarse volume lacks the fine detail that the misfits need.
        fitted = None if solved.whole else fit_image(flat, replace(known, image=estimate.image), _N_ITERATIONS)
        misfits = _lenient_misfits(flat, flat.residual(fitted[0] if fitted else known), self._reject_misfit)
        spoiled = tuple(shot for shot in range(n_shots) if placed[shot] and misfits[shot] > self._reject_misfit)
        used = tuple(shot for shot in range(n_shots) if placed[shot] and shot not in spoiled)
        if not used or problem.centre_shot in spoiled:  # the judge will object, and needs a fit to say why
            used, spoiled = tuple(sorted(used + spoiled)), ()
        sure = frozenset(shot for shot in used if self._deviations[index, shot] < SURE_DEVIATION)
        view = flat.only(used).at(known)
        unseen = unseen_shares(stack, index, shown, self._heights_mm, self._placed)[:n_shots]
        taken_out = difference[torch.isin(whole.shots, view.shots)]
        through = ThroughPlane(
            self._head.poses[index, :n_shots],
            self._distance_mm(index, used),
            max(float(np.ptp(stack.layout.heights_mm)) / 3, 0.8 * stack.layout.thickness_mm),
            float(power(difference).sum()),
            _unseen_energy(self._in_head[index] @ unseen, view),
            self._unexplained_share,
            float(self._speeds[index, :n_shots].median()) * _ECHO_S * len(whole.offsets) / n_shots / 12**0.5,
            self._surroundings(index, taken_out, unseen) if solved.whole else None,
            self._clean and not spoiled,
        )
        if spoiled:
            fitted = fit_image(view, known, _N_ITERATIONS if solved.whole else _N_ACROSS_GAPS)
        fitted = fitted or fit_image(view, known, _N_AFTER_VOLUME)
        return SliceFit(problem, view, *fitted, Record(tuple(misfits), used, spoiled, sure), through)

    def _surroundings(self, index: int, taken_out: Tensor, unseen: Tensor) -> Surroundings:
        stack, layout, problem, grid = self._stack, self._stack.layout, self._stack.problems[index], self._views[0].grid
        cut, pose = (each[index, self._shown[index]] for each in stack.decompose(self._head.poses))
        cuts = cut + torch.nn.functional.pad(layout.spacing_mm * centred(3, stack.device)[:, None], (0, 2))
        images = Cuts(grid, stack.planes, cuts[None], stack.strains(self._head.poses))(self._volume)[0]
        images = warp(as_image(images), pose[None], grid.pixel_mm)
        heights_mm = self._heights_mm[index, : problem.n_shots]
        gaps_mm = np.diff(layout.heights_mm, prepend=-np.inf, append=np.inf)[index : index + 2]
        sizes = np.log([layout.thickness_mm, layout.spacing_mm / layout.thickness_mm])
        return Surroundings(
            refined(images, problem.grid.matrix),
            taken_out,
            ((heights_mm - heights_mm[self._shown[index]]) / layout.thickness_mm).unflatten(1, POINTS),
            unseen[..., _FINE_RING].unflatten(1, POINTS),
            self._in_head[index].view(POINTS),
            -self._trust[index, : problem.n_shots].log(),
            cut.new_tensor([*sizes, *(gaps_mm < 1.5 * layout.spacing_mm).astype(float)]),
        )

    def _unexplained(self, batch: Batch) -> Tensor:
        residuals = (batch.data - batch.gains(self._head) * StackOperator(batch, self._head)(self._volume)).chunk(
            len(batch.views)
        )
        pairs = zip(batch.views, residuals, strict=True)
        return torch.stack(
            [unexplained_energies(view, own[: len(view.data), : view.data.shape[1]]) for view, own in pairs]
        ).sum(0)

    def _difference(self, index: int, solved: View, whole: View) -> Tensor:
        """(line, coil, read) of `whole`: what each line holds because its train's cut was not the shown one."""
        batch = Batch(self._stack, [solved], index, self._stack.n_coils)
        operator = StackOperator(batch, self._head)
        cuts = operator.cuts(self._volume)
        lines = operator.encode(cuts - cuts[:, self._shown[index], None])
        lines = (lines * batch.gains(self._head))[:, : whole.data.shape[1]]
        if solved.whole:
            return lines * whole.measured
        widened = resize(torch.fft.fftshift(lines * solved.measured, -1), whole.data.shape[2:])
        difference = torch.zeros_like(whole.data)
        difference[torch.isin(whole.offsets, solved.offsets)] = torch.fft.ifftshift(widened, -1)
        return difference

    def _distance_mm(self, index: int, shots: tuple[int, ...]) -> float:
        offsets_mm = self._heights_mm[index, list(shots)] - self._heights_mm[index, self._shown[index]]
        return float((offsets_mm.square() @ self._in_head[index]).max().sqrt())


def _noise_fraction(level: Level) -> float:
    """One pixel's noise over the head's root mean square, in the stack as a whole."""
    signal = torch.stack([view.spectrum.sum() for view in level.views]).mean()
    return float((level.support.square().mean() * math.prod(level.stack.problems[0].grid.matrix) / signal).sqrt())


def _unseen_energy(shares: Tensor, view: View) -> float:
    """`shares` (shot, ring), weighted by the signal of the rows that each line stands for."""
    radii = view.radii_per_mm()[:, 0]
    rings = torch.bucketize(radii, radii.new_tensor(RING_RADII_PER_MM).unfold(0, 2, 1).mean(1))
    signal = (view.energy * view.measured * view.row_shares())[:, 0] * view.data.shape[1]
    return float((shares[view.shots].gather(1, rings) * signal).sum())


def _lenient_misfits(view: View, residual: Tensor, reject_misfit: float) -> list[float]:
    """`_misfits`, in which a shot is forgiven a slight excess that lies in a few columns.

    A pulsing vessel or a turning eye leaves that in a still scan too. Without the shot the whole slice is noisier.
    """
    misfits = _misfits(view, residual)
    if max(misfits) <= reject_misfit:
        return misfits
    pairs = zip(misfits, _misfits(view, without_worst_columns(view, residual)), strict=True)
    return [rest if reject_misfit < own < 2 * reject_misfit and rest < SUSPECT_MISFIT else own for own, rest in pairs]


def _misfits(view: View, residual: Tensor) -> list[float]:
    """For each shot, the larger of its misfits near the centre of k-space and over all of it."""
    near = view.radii_per_mm() < 0.5 / MIDDLE_MM
    coarse = shot_misfits(replace(view, measured=view.measured * near), residual * near, COARSE_ERROR)
    return torch.maximum(coarse, shot_misfits(view, residual, FINE_ERROR)).tolist()


def _along_readout(energy: Tensor) -> Tensor:
    """A running mean of (line, 1, read), whose centre is at index 0."""
    smooth = torch.avg_pool1d(torch.fft.fftshift(energy, -1), 21, 1, 10, False, False)
    return torch.fft.ifftshift(smooth, -1)
