"""One Gauss-Newton step in the volume and, if wanted, in all maps, poses and gains with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from holdstill.model.maths.solvers import conjugate_gradients, positive_inverse
from holdstill.pipeline.device import spare_bytes
from holdstill.search.coverage import image_diagonal, map_normal_matrix
from holdstill.search.gains import FROZEN
from holdstill.search.prior import map_precisions
from holdstill.search.problem import View
from holdstill.search.stack.equations import BatchEquations
from holdstill.search.stack.prior import MotionPrior, VolumePrior
from holdstill.search.stack.problem import Batch, Head, Reach, Stack, StackOperator, reaches

_KEPT_BYTES = 1 << 30  # of operators, on a CPU
_MAP_STIFFNESS = 5.0  # the maps' prior is about their first fit, not about zero, so it can be tighter
_POSE_DAMPING = 0.05  # inverse variance of one step, in mm and deg
_UNABSORBED = 0.3  # the share of a pose's curvature that is left once the volume has adapted


@dataclass(frozen=True, eq=False)
class Level:
    """The stack at one resolution. `usual_maps` is the mean of the maps' prior."""

    stack: Stack
    batches: list[Batch]
    prior: VolumePrior
    support: Tensor
    usual_maps: Tensor

    @property
    def views(self) -> list[View]:
        return [view for batch in self.batches for view in batch.views]


@dataclass(frozen=True)
class Weighing:
    """How far each sample is believed.

    Attributes
    ----------
    model_error
        The share of the signal's amplitude that counts as noise.
    annealed
        Whether the mean residual counts as noise too.
    robust
        Whether a train that fits worse than the others has less weight.
    """

    model_error: float
    annealed: bool = False
    robust: bool = True


class _Blocks(NamedTuple):
    """What preconditions and restrains each slice's maps, poses and gains; slices are the first axis."""

    map_inverses: Tensor
    map_damping: Tensor
    pose_curvatures: Tensor
    term_precisions: Tensor
    term_inverses: Tensor


class StackLinearisation:
    """The model's normal equations around a head, with all unknowns in one flat complex vector.

    Parameters
    ----------
    motion
        With a prior on the motion the step is joint; without, only the volume is solved for.
    gains
        Whether a joint step may change the gains.
    trust
        As the attribute, if it is already known.

    Attributes
    ----------
    misfits
        (slice, shot): each train's mean squared residual over its expected variance; zero for trains without data.
    trust
        (slice, shot): the weight of each train, which falls as it fits worse than the others.
    """

    def __init__(
        self,
        level: Level,
        head: Head,
        weighing: Weighing,
        motion: MotionPrior | None,
        *,
        gains: bool = True,
        trust: Tensor | None = None,
    ) -> None:
        self._level, self._head, self._motion, self._stack, self._fit_gains = level, head, motion, level.stack, gains
        self.volume, joint = level.prior.volume(head.coefficients), motion is not None
        self._parts: list[BatchEquations] = self._stack.spread(
            lambda each: BatchEquations(each[0], head, self.volume, each[1], joint=joint, keep=each[2]),
            _within_memory(level.batches, head),
        )
        noise: Tensor | float = 1.0
        if weighing.annealed:
            n_samples = torch.stack([batch.measured.sum() * batch.data.shape[1] for batch in level.batches]).sum()
            noise = (torch.stack([part.unexplained() for part in self._parts]).sum() / n_samples).clamp(min=1)
        self.misfits = torch.cat([part.misfits(noise, weighing.model_error) for part in self._parts])
        usual = torch.where(self.misfits > 0, self.misfits, torch.nan).nanmedian().clamp(min=1)
        if trust is None:
            trust = (usual / self.misfits).clamp(max=1) if weighing.robust else torch.ones_like(self.misfits)
        self.trust = trust
        for part in self._parts:
            part.weigh(noise, weighing.model_error, self.trust)
        self._current = [
            head.coefficients,
            *([head.maps - level.usual_maps[..., : head.maps.shape[3]], head.poses, head.gain_terms] if joint else []),
        ]

    def step(self, n_iterations: int) -> Head:
        """The head that solves the normal equations."""
        self._prepare()
        gradient = self._back(lambda part, _: part.residual) - _flat(self._pulls(self._current))
        change = self._split(conjugate_gradients(self._normal, gradient, self._precondition, n_iterations))
        head = replace(self._head, coefficients=self._head.coefficients + change[0])
        if self._motion is None:
            return head
        return Head(
            head.coefficients, head.maps + change[1], head.poses + change[2].real, head.gain_terms + change[3].real
        )

    def _prepare(self) -> None:
        """Cheap approximations of the normal matrix's blocks."""
        coverage = torch.cat(self._stack.spread(self._coverage, self._parts)).mean(0)
        self._volume_scales = self._level.prior.preconditioner(coverage)
        if self._motion is None:
            return
        fitted, blocks = zip(*self._stack.spread(self._blocks_of, self._parts), strict=True)
        self._fitted, self._blocks = fitted[0], _Blocks(*map(torch.cat, zip(*blocks, strict=True)))
        self._map_precisions = _MAP_STIFFNESS * map_precisions(self._parts[0].batch.grid, self._head.maps)[:, None]
        self.pose_curvatures = self._blocks.pose_curvatures
        damping = _POSE_DAMPING * torch.eye(6, device=coverage.device)
        self._pose_solver = self._motion.with_data(_UNABSORBED * self.pose_curvatures + damping)

    def _coverage(self, part: BatchEquations) -> Tensor:
        maps, support = part.batch.maps(self._head), self._level.support[part.batch.slices]
        return image_diagonal(part.sampled(), part.images, maps, support)

    def _blocks_of(self, part: BatchEquations) -> tuple[Tensor, _Blocks]:
        """With the map terms that are fitted."""
        batch, (of_poses, of_gains) = part.batch, part.curvatures()
        fitted, normal, damping = map_normal_matrix(part.sampled(), part.images, self._head.maps, batch.grid)
        precisions = batch.gain_prior.precisions(self._head.gain_terms[batch.slices])
        precisions = precisions.clamp(min=1 if self._fit_gains else FROZEN)
        ridge = torch.diag_embed(precisions + 1e-5 * of_gains.diagonal(dim1=1, dim2=2))
        term_inverses = torch.linalg.inv_ex(of_gains + ridge).inverse
        return fitted, _Blocks(positive_inverse(normal), damping, of_poses, precisions, term_inverses)

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([each.numel() for each in self._current])
        return [part.view(each.shape) for part, each in zip(parts, self._current, strict=True)]

    def _pulls(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The priors' precision matrix times the unknowns."""
        if self._motion is None:
            return [parts[0]]
        return [
            parts[0],
            self._map_precisions * parts[1],
            self._motion(parts[2].real),
            self._blocks.term_precisions * parts[3],
        ]

    def _back(self, data_of: Callable[[BatchEquations, StackOperator], Tensor]) -> Tensor:
        """The adjoint of the Jacobian, applied to each batch's weighted data."""

        def back(part: BatchEquations) -> tuple[Tensor, list[Tensor]]:
            operator = part.operator
            return operator.cuts.windows, part.adjoint(operator, data_of(part, operator) * part.complex_weights)

        shares, volume = self._stack.spread(back, self._parts), torch.zeros_like(self.volume)
        for windows, parts in shares:
            volume.index_add_(0, windows.flatten(), parts[0].flatten(0, 1))
        others = [torch.cat([parts[n] for _, parts in shares], dim=int(n == 1)) for n in range(1, len(self._current))]
        return _flat([self._level.prior.adjoint(volume), *others])

    def _normal(self, vector: Tensor) -> Tensor:
        change = self._split(vector)
        volume, pulls = self._level.prior.volume(change[0]), self._pulls(change)
        if self._motion is not None:  # damping holds back what the data hardly see
            pulls[1] = pulls[1] + self._blocks.map_damping[:, None, None] * change[1]
            pulls[2] = pulls[2] + _POSE_DAMPING * change[2].real
        return self._back(lambda part, operator: part.jacobian(operator, volume, change[1:])).add_(_flat(pulls))

    def _precondition(self, gradient: Tensor) -> Tensor:
        parts = self._split(gradient)
        eased = [parts[0] * self._volume_scales]
        if self._motion is not None:
            maps = parts[1].transpose(0, 1).flatten(1, 2)
            solved = torch.zeros_like(maps).index_copy_(
                1, self._fitted, self._blocks.map_inverses @ maps[:, self._fitted]
            )
            eased += [
                solved.unflatten(1, (len(parts[1]), -1)).transpose(0, 1),
                self._pose_solver(parts[2].real),
                self._blocks.term_inverses @ parts[3].real[..., None],
            ]
        return _flat(eased)


def _within_memory(batches: list[Batch], head: Head) -> Iterator[tuple[Batch, Reach, bool]]:
    """Each batch with its reach, and whether there is room to keep its operator."""
    device = batches[0].stack.device
    room = spare_bytes(device) if device.type == "cuda" else _KEPT_BYTES
    for batch, reach in zip(batches, reaches(batches, head), strict=True):
        pixel_bytes = 4 * (reach.n_planes + sum(reach.strains) + 3 * reach.strains.skew) + 24
        room -= len(batch.views) * batch.stack.n_shots * math.prod(batch.grid.matrix) * pixel_bytes
        yield batch, reach, room > 0


def _flat(parts: Sequence[Tensor]) -> Tensor:
    flat = [part.flatten().to(torch.complex64) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat)
