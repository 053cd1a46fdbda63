"""Everything in the model has the slice as its first axis, so that a stack can be taken whole or in batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

if TYPE_CHECKING:
    from typing_extensions import Self

# Like `map`, side by side. It raises an exception when the work is to stop.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
Slices = slice | list[int]
_CACHED_PIXELS = 1 << 18  # over all of a batch's trains: what stays in a core's cache
_SHARED_PIXELS = 1 << 16  # in a whole stack, from which the cores share it
_WORKING_BYTES = 400  # for each pixel of a train, while its batch is at work


def in_turn(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The `Spread` of a single thread."""
    return [work(item) for item in items]


@dataclass(frozen=True, eq=False)
class Batched:
    """Its tensors and lists have an entry for each slice, except the fields that are named in `shared`."""

    shared: ClassVar[tuple[str, ...]] = ()

    def take(self, slices: Slices) -> Self:
        """Some of the slices."""
        return replace(self, **{name: _taken(getattr(self, name), slices) for name in self._by_slice()})

    def to(self, device: torch.device) -> Self:
        """With all its tensors there."""
        return replace(self, **{name: _sent(getattr(self, name), device) for name in self._by_slice()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All their slices. Those with fewer lines, shots, coils or parameters than others are padded with zeros."""
        names = parts[0]._by_slice()
        return replace(parts[0], **{name: _joined([getattr(each, name) for each in parts]) for name in names})

    def _by_slice(self) -> list[str]:
        return [each.name for each in fields(self) if each.init and each.name not in self.shared]


def _taken(value: Any, slices: Slices) -> Any:
    if isinstance(value, Batched):
        return value.take(slices)
    if isinstance(value, dict):
        return {name: _taken(each, slices) for name, each in value.items()}
    if isinstance(value, list):
        return value[slices] if isinstance(slices, slice) else [value[index] for index in slices]
    return value[slices] if isinstance(value, Tensor) else value


def _sent(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {name: _sent(each, device) for name, each in value.items()}
    return value.to(device) if isinstance(value, Batched | Tensor) else value


def _joined(values: list[Any]) -> Any:
    first = values[0]
    if any(each is None for each in values):
        return None
    if isinstance(first, Batched):
        return first.joined(values)
    if isinstance(first, dict):
        return {name: _joined([each[name] for each in values]) for name in first}
    if isinstance(first, Tensor):
        sizes = [max(along) for along in zip(*(each.shape[1:] for each in values), strict=True)]
        return torch.cat([padded(each, len(each), *sizes) for each in values])
    return [entry for each in values for entry in each] if isinstance(first, list) else first


def padded(array: Tensor, *sizes: int) -> Tensor:
    """With zeros at the end of its first axes, or cut there, to these sizes."""
    ends = [size - have for size, have in zip(sizes, array.shape, strict=False)] + [0] * (array.ndim - len(sizes))
    return torch.nn.functional.pad(array, [each for end in ends[::-1] for each in (0, end)]) if any(ends) else array


def picked(values: Tensor, indices: Tensor) -> Tensor:
    """From (slice, n, ...) each slice's own entries, by integer (slice,) or (slice, m)."""
    slices = torch.arange(len(values), device=values.device)
    return values[slices if indices.ndim == 1 else slices[:, None], indices]


def summed(values: Tensor, indices: Tensor, count: int) -> Tensor:
    """The adjoint of `picked`: from (slice, m, ...) to (slice, count, ...)."""
    indices = indices.view(*indices.shape, *[1] * (values.ndim - 2)).expand_as(values)
    return values.new_zeros(len(values), count, *values.shape[2:]).scatter_add_(1, indices, values)


def batch_ranges(n_slices: int, pixels_a_slice: int, device: torch.device) -> list[slice]:
    """The slices of each batch."""
    size = batch_size(n_slices, pixels_a_slice, device)
    return [slice(first, min(first + size, n_slices)) for first in range(0, n_slices, size)]


def batch_size(n_slices: int, pixels_a_slice: int, device: torch.device) -> int:
    """A GPU takes all that it has room for. On a CPU the batches, and so the sums, are the same on every machine."""
    if device.type == "cuda":
        return max(spare_bytes(device) // (_WORKING_BYTES * pixels_a_slice), 1)
    if pixels_a_slice * n_slices <= _SHARED_PIXELS:  # parts so small would only wait for Python's lock
        return n_slices
    n_pairs = math.ceil(pixels_a_slice * n_slices / (2 * _CACHED_PIXELS))
    return max(min(math.ceil(n_slices / (2 * n_pairs)), _CACHED_PIXELS // pixels_a_slice), 1)


def spare_bytes(device: torch.device) -> int:
    """What one use of a GPU's memory may take: a third of what is free, or held by torch and unused."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + unused) // 3
