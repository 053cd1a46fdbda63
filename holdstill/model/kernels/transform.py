"""Fourier transforms of eight rows or columns at once, which stay in the core's nearest cache while they are used."""

from __future__ import annotations

import cmath
import math
import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from holdstill.model.kernels.compiler import can_compile, kernel, replay
from holdstill.model.kernels.language import LANES, Array, Value, Variable, each, transposed

_RADICES = (8, 4, 2, 3, 5, 7, 11, 13, 17, 19, 23)  # a larger prime's code would be long and slow
_of_thread = threading.local()


class Strip(NamedTuple):
    """Room for eight lines, (n, lane), and the stages of their transform. Its methods are for use in kernels.

    Images there are (row, block of columns). A strip holds a block's columns, or if `across` a band of eight rows.
    """

    values: Any
    spare: Any
    stages: Any
    twiddles: Any

    def load(self, image: Array, start: Value, *, across: bool = False, places: Array | None = None) -> None:
        """From the block, or the first row, `start`. Each sample goes to its entry of `places`."""
        rows = _band(image, start) if across else []
        for index in each(image.shape[across]):
            samples = transposed([row[index] for row in rows]) if across else [image[index, start]]
            for lane, sample in enumerate(samples):
                place = index * len(samples) + lane
                self.values[place if places is None else places[place]] = sample

    def store(
        self, image: Array, start: Value, *, across: bool = False, places: Array | None = None, add: bool = False
    ) -> None:
        """The way back. With `add`, the strip is added to what the image holds."""
        rows, width = (_band(image, start), LANES) if across else ([], 1)
        for index in each(image.shape[across]):
            own = [index * width + lane for lane in range(width)]
            samples = [self.values[place if places is None else places[place]] for place in own]
            targets = [row.part(index) for row in rows] if across else [image.part(index, start)]
            samples = transposed(samples) if across else samples
            samples = [sample + target[()] if add else sample for sample, target in zip(samples, targets, strict=True)]
            for target, sample in reversed(list(zip(targets, samples, strict=True))):  # a repeated row's own comes last
                target[()] = sample

    def transform(self) -> None:
        """Forward and unscaled. After `ramp` with `reverse` it is the inverse."""
        for stage in each(self.stages.shape[0]):
            replay(self.stages.part(stage))

    def ramp(self, start: Value, step: Value, *, reverse: bool) -> None:
        """Multiply frequency k by start * step^k, where |step| = 1. With `reverse` it then changes places with -k."""
        values, count = self.values, self.values.shape[0]
        values[0], up, down = values[0].times(start), Variable(start), Variable(start)
        for k in each((count.as_real() * 0.5).truncated() + 1, 1):
            up.value, down.value = up.value.times(step), down.value.times(step.conj())
            positive, negative = values[k].times(up.value), values[count - k].times(down.value)
            values[count - k if reverse else k] = positive
            values[k if reverse else count - k] = negative  # the last frequency of an even strip counts as negative

    def shift(self, start: Value, step: Value) -> None:
        """The `ramp` between a transform and its inverse."""
        self.transform()
        self.ramp(start, step, reverse=True)
        self.transform()


def _band(image: Array, start: Value) -> list[Array]:
    """Rows beyond the image repeat its last."""
    return [image.part((start + lane).at_most(image.shape[0] - 1)) for lane in range(LANES)]


def strip(length: int) -> Strip:
    """This thread's own, for a length that `can_transform`. It is planned by Stockham's method."""
    strips = vars(_of_thread)
    if (name := str(length)) not in strips:
        values, spare = torch.empty(2, length, LANES, dtype=torch.complex64, device="cpu")
        roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
        twiddles, stages, done = torch.view_as_real(torch.from_numpy(roots)), [], 1
        source, target = values, spare
        for radix in _radices(length) or []:
            last = done * radix == length
            target = values if last else target  # the last stage can work in place
            views = source.view(radix, -1, done, LANES), target.view(-1, radix, done, LANES)
            stages.append(_stage.recorded(*views, twiddles, radix, last))
            source, target, done = target, source, done * radix
        strips[name] = Strip(values, spare, torch.from_numpy(np.array(stages, np.int64)), twiddles)
    return strips[name]


@cache
def _radices(length: int) -> list[int] | None:
    if length < 2:
        return [] if length else None
    radix = next((radix for radix in _RADICES if length % radix == 0), None)
    others = radix and _radices(length // radix)
    return [radix, *others] if radix and isinstance(others, list) else None


def can_transform(device: torch.device, *lengths: int) -> bool:
    """Whether kernels can work along axes of these lengths, of which the last lies densely in memory."""
    return device.type == "cpu" and lengths[-1] % LANES == 0 and all(map(_radices, lengths)) and can_compile()


@kernel(source="term group place", target="group term place")
def _stage(source: Array, target: Array, twiddles: Array, radix: int, last: bool) -> None:
    for group in each(source.shape[1]):
        factors = [twiddles.part(group * source.shape[2] * term) for term in range(0 if last else radix)]
        roots = [(factor[0], factor[1]) for factor in factors]
        for place in each(source.shape[2]):
            for term, value in enumerate(_butterfly([source[term, group, place] for term in range(radix)])):
                target[group, term, place] = _rotated(value, *roots[term]) if term and roots else value


def _rotated(value: Value, cosine: Value | float, sine: Value | float) -> Value:
    return value * cosine + value.turned() * sine


def _butterfly(values: list[Value]) -> list[Value]:
    """The transform of a power of two, or of an odd number, of values."""
    count, half = len(values), len(values) // 2
    roots = [cmath.exp(-2j * math.pi * k / count) for k in range(count)]
    if count % 2 == 0:
        even, odd = _butterfly(values[::2]), _butterfly(values[1::2])
        for k in range(1, half):
            odd[k] = odd[k].turned() * -1 if 4 * k == count else _rotated(odd[k], roots[k].real, roots[k].imag)
        return [even[k] + odd[k] for k in range(half)] + [even[k] - odd[k] for k in range(half)]
    sums = [values[n] + values[-n] for n in range(1, half + 1)]
    differences = [(values[n] - values[-n]).turned() for n in range(1, half + 1)]
    result = [sum(sums, values[0])] * count
    for k in range(1, half + 1):
        cosines = sum((each * roots[n * k % count].real for n, each in enumerate(sums, 1)), values[0])
        first, *others = (each * roots[n * k % count].imag for n, each in enumerate(differences, 1))
        sines = sum(others, first)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def along(source: Tensor, target: Tensor, *, across: bool, inverse: bool = False, centred: bool = False) -> None:
    """Transform (image, row, block, lane) orthonormally along its columns, or `across`. The two tensors may be one."""
    length = LANES * source.shape[2] if across else source.shape[1]
    _along(source, target, strip(length), *_places(length, centred, inverse), across)


@cache
def _places(length: int, centred: bool, inverse: bool) -> tuple[Tensor, ...]:
    """Where each sample goes in the strip, where each result lies there, and the scale."""
    places, scale = np.arange(length, dtype=np.int64) - centred * (length // 2), np.array([length**-0.5], np.float32)
    return tuple(map(torch.from_numpy, (places % length, (-places if inverse else places) % length, scale)))


@kernel(source="image row block", target="image row block")
def _along(source: Array, target: Array, lines: Strip, into: Array, out_of: Array, scale: Array, across: bool) -> None:
    factor = scale[0]
    for image in each(source.shape[0]):
        for start in each(source.shape[1], step=LANES) if across else each(source.shape[2]):
            lines.load(source.part(image), start, across=across, places=into)
            lines.transform()
            for place in each(lines.values.shape[0]):
                lines.values[place] *= factor
            lines.store(target.part(image), start, across=across, places=out_of)
