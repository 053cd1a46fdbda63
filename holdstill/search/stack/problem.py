"""A stack as the search sees it, and its slices in batches at one resolution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from holdstill.data import Grid, StackLayout
from holdstill.model.maths.cut import Cuts, Planes, as_image, touched
from holdstill.model.maths.foreshortening import Strains, strains_that_matter
from holdstill.model.maths.rigid import decompose
from holdstill.model.maths.series import render
from holdstill.model.maths.warp import is_slight
from holdstill.model.operator import ShotOperator
from holdstill.pipeline.device import spare_bytes
from holdstill.search.gains import GainPrior
from holdstill.search.problem import Estimate, Problem, View

# Like `map`, side by side. It raises an exception when the search is to stop.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
_MARGIN_MM = 15.0  # of volume beyond the outer slices, into which tilted trains reach
_BATCH_PIXELS = 1 << 18  # over all of a batch's trains: what stays in a core's cache
_MOST_BATCHED = 5  # slices
_WORKING_BYTES = 400  # for each pixel of a train, while its batch is at work


def in_turn(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The `Spread` of a single thread."""
    return [work(item) for item in items]


@dataclass(frozen=True, eq=False)
class Head:
    """A guess at all the unknowns of a stack. Slices with fewer shots or terms than others are padded.

    Attributes
    ----------
    coefficients
        Complex (plane, phase, read): the volume, as `VolumePrior.volume` takes it.
    maps
        Coefficients (read term, slice, phase term, coil). They hold each slice's own smooth phase.
    poses
        (slice, shot, 6), as in `holdstill.model.maths.rigid`.
    gain_terms
        (slice, term), for each slice's `GainModel`.
    """

    coefficients: Tensor
    maps: Tensor
    poses: Tensor
    gain_terms: Tensor


class Stack:
    """Slices of one head, from the lowest to the highest.

    Attributes
    ----------
    order
        Integer (train,): the trains in time order, as indices into a flattened (slice, shot).
    trains
        Boolean (slice, shot): false for the padding.
    """

    def __init__(self, problems: Sequence[Problem], layout: StackLayout, spread: Spread) -> None:
        self.problems, self.layout, self.spread, self.device = problems, layout, spread, problems[0].device
        self.n_shots = max(problem.n_shots for problem in problems)
        self.n_coils = max(problem.lines.shape[1] for problem in problems)
        self.n_terms = max(problem.gain_model.basis.shape[1] for problem in problems)
        self.heights_mm = torch.tensor(layout.heights_mm, dtype=torch.float32, device=self.device)

        plane_mm = max(
            layout.thickness_mm / 2, min(layout.spacing_mm / 2, 0.65 * layout.thickness_mm), layout.spacing_mm / 4
        )
        margin_mm = max(_MARGIN_MM, 2 * plane_mm)  # a cut's spline needs a plane on either side
        count = next_fast_len(math.ceil((np.ptp(layout.heights_mm) + 2 * margin_mm) / plane_mm), real=True)
        self.planes = Planes(float(layout.heights_mm[[0, -1]].mean()) - (count - 1) / 2 * plane_mm, plane_mm, count)

        times_s = np.concatenate(layout.times_s)
        trains = np.concatenate([n * self.n_shots + np.arange(len(own)) for n, own in enumerate(layout.times_s)])
        self.order = torch.tensor(trains[np.argsort(times_s, kind="stable")], device=self.device)
        self.trains = torch.tensor(
            [[shot < each.n_shots for shot in range(self.n_shots)] for each in problems], device=self.device
        )
        self.centre_shots = torch.tensor([problem.centre_shot for problem in problems], device=self.device)
        self.times_s = torch.tensor(np.sort(times_s) - times_s.min(), dtype=torch.float32, device=self.device)

    def by_slice(self, in_time: Tensor) -> Tensor:
        """(slice, shot) from (train,) in time order; zero for the padding."""
        return in_time.new_zeros(self.trains.numel()).index_copy_(0, self.order, in_time).view(self.trains.shape)

    def decompose(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """`rigid.decompose` for poses (slice, shot, 6)."""
        return decompose(poses, self.heights_mm[:, None])

    def strains(self, poses: Tensor) -> Strains:
        """The foreshortening that is modelled at these poses (slice, shot, 6)."""
        return Strains(*strains_that_matter(self.decompose(poses)[0][..., 1:]).tolist())

    def in_plane(self, head: Head, volume: Tensor, index: int, view: View, shot: int | None = None) -> Estimate:
        """One slice's part of `head`: the cut that a shot saw, by default the centre shot, in the head's frame."""
        problem = self.problems[index]
        cuts, poses = decompose(head.poses[index, : problem.n_shots], self.heights_mm[index])
        cut = cuts[None, None, problem.centre_shot if shot is None else shot]
        image = as_image(Cuts(view.grid, self.planes, cut, self.strains(head.poses))(volume))[0, 0]
        maps, terms = head.maps[:, index, :, : view.data.shape[1]], head.gain_terms[index]
        return Estimate(
            image, maps.contiguous(), poses, terms[: view.gain_model.basis.shape[1]], tuple(range(len(poses)))
        )


class Batch:
    """Neighbouring slices' views as one, each padded with empty lines to the same number.

    Attributes
    ----------
    data, measured, energy, offsets
        As in a `View`, with the slices' lines one after another.
    trains
        Integer (line,): indices into this batch's flattened (slice, shot).
    gain_basis
        Complex (slice, line, term).
    centre_shots
        Integer (slice,).
    """

    def __init__(self, stack: Stack, views: Sequence[View], first: int, n_coils: int) -> None:
        self.stack, self.views, self.grid, self.slices = stack, views, views[0].grid, slice(first, first + len(views))
        n_lines = max(len(view.data) for view in views)

        def joined(parts: Iterable[Tensor], *sizes: int) -> Tensor:
            return torch.cat([padded(part, n_lines, *sizes) for part in parts])

        self.data = joined((view.data for view in views), n_coils)
        self.measured, self.energy, self.offsets = (
            joined(getattr(view, name) for view in views) for name in ("measured", "energy", "offsets")
        )
        self.trains = joined(view.shots + number * stack.n_shots for number, view in enumerate(views))
        self.gain_basis = joined((view.gain_model.basis for view in views), stack.n_terms).unflatten(
            0, (len(views), -1)
        )
        priors = zip(*(view.gain_model.prior(tilt=True) for view in views), strict=True)
        self.gain_prior = GainPrior(
            *(torch.stack([padded(own, *[stack.n_terms] * own.ndim) for own in each]) for each in priors)
        )
        self.centre_shots = stack.centre_shots[self.slices]

    def of_centre_shots(self, values: Tensor) -> Tensor:
        """(slice, shot, ...) to (slice, ...)."""
        return values[torch.arange(len(values), device=values.device), self.centre_shots]

    def maps(self, head: Head) -> Tensor:
        """Complex (slice, coil, phase, read)."""
        return render(head.maps[:, self.slices], self.grid.matrix)

    def gains(self, head: Head) -> Tensor:
        """Complex (line, 1, 1)."""
        return torch.exp((self.gain_basis * head.gain_terms[self.slices, None]).sum(2)).view(-1, 1, 1)

    def by_train(self, values: Tensor) -> Tensor:
        """Sum (line, ...) to (slice, shot, ...)."""
        totals = values.new_zeros(len(self.views) * self.stack.n_shots, *values.shape[1:])
        return totals.index_add_(0, self.trains, values).unflatten(0, (len(self.views), -1))


class Reach(NamedTuple):
    """All that the host must know of the poses: the most planes that a slice touches, and how far the head turns."""

    n_planes: int
    slight: bool
    strains: Strains


def reaches(batches: Sequence[Batch], head: Head) -> list[Reach]:
    """For each batch, with a single wait for the device."""
    stack = batches[0].stack
    cuts, poses = stack.decompose(head.poses)
    counts = touched(batches[0].grid, stack.planes, cuts)[1]
    known = torch.cat([is_slight(poses[..., 2])[None], strains_that_matter(cuts[..., 1:]), counts]).tolist()
    slight, *strains = map(bool, known[:4])
    return [Reach(max(known[4:][batch.slices]), slight, Strains(*strains)) for batch in batches]


class StackOperator:
    """A(m) from the volume to a batch's lines, without their gains: each train's cut, moved in the plane."""

    def __init__(self, batch: Batch, head: Head, reach: Reach | None = None) -> None:
        stack, reach = batch.stack, reach or reaches([batch], head)[0]
        cuts, poses = decompose(head.poses[batch.slices], stack.heights_mm[batch.slices, None])
        self.cuts, self._n_shots = Cuts(batch.grid, stack.planes, cuts, reach.strains, reach.n_planes), stack.n_shots
        maps = head.maps[:, batch.slices]
        self.shots = ShotOperator(
            batch.grid, batch.offsets, batch.trains, poses.flatten(0, 1), maps, slight=reach.slight
        )

    def __call__(self, volume: Tensor) -> Tensor:
        """(plane, phase, read) to (line, coil, read)."""
        return self.encode(self.cuts(volume))

    def patches(self, images: Tensor) -> Tensor:
        """`ShotOperator.patches` of each train's cut, (slice, shot, phase, read)."""
        return self.shots.patches_of_each(images.flatten(0, 1))

    def encode(self, images: Tensor) -> Tensor:
        """From each train's cut."""
        return self.shots.read_out(torch.bmm(self.patches(images), self.shots.taps))

    def planes_of(self, profiles: Tensor) -> Tensor:
        """The adjoint, from `ShotOperator.profiles` to the planes that `Cuts.adjoint` gives."""
        return self.cuts.adjoint(self.shots.each_image_of(profiles).unflatten(0, (-1, self._n_shots)))


def with_trains(views: Sequence[View], included: Tensor) -> list[View]:
    """The views, in which only the trains marked in the boolean (slice, shot) count as measured."""
    return [
        replace(view, measured=view.measured * own[view.shots, None, None])
        for view, own in zip(views, included, strict=True)
    ]


def batch_size(stack: Stack, grid: Grid) -> int:
    """As many slices as a GPU has room for. On a CPU the batches, and so the sums, are the same on every machine."""
    pixels = stack.n_shots * math.prod(grid.matrix)
    if stack.device.type == "cuda":
        return max(spare_bytes(stack.device) // (_WORKING_BYTES * pixels), 1)
    if pixels * len(stack.problems) <= _BATCH_PIXELS:  # parts so small would only wait for Python's lock
        return len(stack.problems)
    return min(max(_BATCH_PIXELS // pixels, 1), _MOST_BATCHED)


def make_batches(stack: Stack, views: Sequence[View], n_coils: int) -> list[Batch]:
    """The slices' views on their first `n_coils`."""
    size = batch_size(stack, views[0].grid)
    views = [replace(view, data=view.data[:, :n_coils]) for view in views]
    return [Batch(stack, views[first : first + size], first, n_coils) for first in range(0, len(views), size)]


def padded(array: Tensor, *sizes: int) -> Tensor:
    """With zeros at the end of its first axes, or cut there, to these sizes."""
    ends = [size - have for size, have in zip(sizes, array.shape, strict=False)] + [0] * (array.ndim - len(sizes))
    return torch.nn.functional.pad(array, [each for end in ends[::-1] for each in (0, end)])
