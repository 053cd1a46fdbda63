"""What a kernel is written in. Its Python runs once, and each operation on these values writes an LLVM instruction.

Numba would do the same from plain loops, but does not keep eight columns in one register, and takes many seconds to
compile in every new installation or read-only container.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

LANES = 8  # complex numbers that are worked on at once; LLVM splits them up for CPUs with narrower registers
INTEGER, REAL = ir.IntType(64), ir.FloatType()
VECTOR = ir.VectorType(REAL, 2 * LANES)
writer = ContextVar[Any]("writer")  # the `ir.IRBuilder` of the kernel that is being compiled


@dataclass(frozen=True, eq=False)
class Value:
    """An integer, a real number, or `LANES` complex numbers. Operators act on real and imaginary parts alike."""

    code: Any

    def __add__(self, other: Value | float) -> Value:
        return self._with("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._with("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._with("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._with("div", other)

    def at_least(self, bound: Value | float) -> Value:
        """NaN gives the bound too."""
        return self._bounded(">", bound)

    def at_most(self, bound: Value | float) -> Value:
        return self._bounded("<", bound)

    def truncated(self) -> Value:
        return Value(writer.get().fptosi(self.code, INTEGER))

    def as_real(self) -> Value:
        return Value(writer.get().sitofp(self.code, REAL))

    def times(self, other: Value) -> Value:
        """The complex product."""
        return self * other.part(0) + self._picked(1, 0) * (other.part(1) * _pairs(-1, 1))

    def turned(self) -> Value:
        """Times i."""
        return self._picked(1, 0) * _pairs(-1, 1)

    def conj(self) -> Value:
        return self * _pairs(1, -1)

    def part(self, which: int) -> Value:
        """The real (0) or the imaginary (1) parts, as factors for both."""
        return self._picked(which, which)

    def _picked(self, first: int, second: int) -> Value:
        return _shuffled(self, self, [2 * lane + part for lane in range(LANES) for part in (first, second)])

    def _with(self, operation: str, other: Value | float) -> Value:
        if self.code.type == INTEGER:
            return Value(getattr(writer.get(), operation)(self.code, self._alike(other)))
        return Value(getattr(writer.get(), "f" + operation)(self.code, self._alike(other), flags=["contract"]))

    def _bounded(self, relation: str, bound: Value | float) -> Value:
        code, other = writer.get(), self._alike(bound)
        compare = code.icmp_signed if self.code.type == INTEGER else code.fcmp_ordered
        return Value(code.select(compare(relation, self.code, other), self.code, other))

    def _alike(self, other: Value | float) -> Any:
        if not isinstance(other, Value):
            return self.code.type(other)
        if other.code.type == self.code.type:
            return other.code
        first = Value(writer.get().insert_element(VECTOR(None), other.code, INTEGER(0)))
        return _shuffled(first, first, [0] * 2 * LANES).code


def _pairs(real: float, imaginary: float) -> Value:
    return Value(VECTOR([real, imaginary] * LANES))


ZEROS, ONES = _pairs(0, 0), _pairs(1, 0)


def _shuffled(first: Value, second: Value, places: list[int]) -> Value:
    return Value(writer.get().shuffle_vector(first.code, second.code, ir.VectorType(ir.IntType(32), 2 * LANES)(places)))


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Of a square of complex numbers."""
    half = LANES // 2
    zips = [
        [2 * (start + n // 2 + LANES * (n % 2)) + part for n in range(LANES) for part in (0, 1)] for start in (0, half)
    ]
    for _ in range(half.bit_length()):
        rows = [_shuffled(rows[n], rows[n + half], places) for n in range(half) for places in zips]
    return list(rows)


@dataclass(frozen=True, eq=False)
class Array:
    """A tensor's memory. Fewer indices than axes give a part of it. No index is checked."""

    address: Any
    kind: Any
    shape: tuple[Value, ...]
    strides: tuple[Value, ...]

    def part(self, *indices: Value | int) -> Array:
        address, n_indices = self.address, len(indices)
        for stride, index in zip(self.strides, indices, strict=False):
            address = writer.get().gep(address, [(stride * index).code], source_etype=ir.IntType(8))
        return Array(address, self.kind, self.shape[n_indices:], self.strides[n_indices:])

    def __getitem__(self, indices: Any) -> Value:
        return Value(writer.get().load(self._pointer(indices), align=4))

    def __setitem__(self, indices: Any, value: Value) -> None:
        writer.get().store(value.code, self._pointer(indices), align=4)

    def _pointer(self, indices: Any) -> Any:
        element = self.part(*indices) if isinstance(indices, tuple) else self.part(indices)
        assert not element.shape
        return writer.get().bitcast(element.address, self.kind.as_pointer())


class Variable:
    """A value that a loop changes. A plain Python name would not carry it from one pass to the next."""

    def __init__(self, first: Value) -> None:
        with writer.get().goto_entry_block():
            self._place = writer.get().alloca(first.code.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(writer.get().load(self._place))

    @value.setter
    def value(self, value: Value) -> None:
        writer.get().store(value.code, self._place)


def each(stop: Value, start: Value | int = 0, step: int = 1) -> Iterator[Value]:
    """A loop in the kernel. A loop over `range` is unrolled instead."""
    code, index = writer.get(), Variable(stop * 0 + start)
    test, body, end = (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    code.cbranch(code.icmp_signed("<", index.value.code, stop.code), body, end)
    code.position_at_end(body)
    yield index.value
    index.value += step
    code.branch(test)
    code.position_at_end(end)
