"""The loops of `CompiledOperator`. Each image goes through all its shears while it lies in the core's cache.

A shear is given by each line's step of phase from one frequency to the next. All transforms are unscaled.
"""

from __future__ import annotations

from holdstill.model.kernels.compiler import kernel
from holdstill.model.kernels.language import LANES, ONES, ZEROS, Array, Value, Variable, each
from holdstill.model.kernels.transform import Strip

_WIDTH = 4  # columns of a product that are summed at once, which keeps the CPU's multipliers busy


@kernel(
    images="slice anchor row block",
    patches="slice block line tap",
    moved="row block",
    first="slice anchor block",
    third="slice anchor block",
    order="slice line",
    sources="slice line tap",
)
def shear(
    images: Array,
    patches: Array,
    moved: Array,
    columns: Strip,
    rows: Strip,
    first: Array | None,
    second: Array,
    third: Array,
    scales: Array,
    order: Array,
    ends: Array,
    sources: Array,
    adjoint: bool,
    add: bool,
) -> None:
    """From `images` to `patches`, or back, where they may `add` up. `moved` is room to work in.

    `second` is (slice, anchor, first row of a band). `order` sorts a slice's lines by anchor, and an anchor's begin at
    its entry of `ends`. `sources` are the rows of k-space that each tap takes.
    """

    def along_phase(source: Array, target: Array, steps: Array) -> None:
        for block in each(images.shape[3]):
            columns.load(source, block)
            columns.shift(ONES * scales[0], _either(steps[block], adjoint))
            columns.store(target, block, add=add)

    def along_read(source: Array, target: Array, steps: Array, *, last: bool) -> None:
        for band in each(steps.shape[0]):
            rows.load(source, band * LANES, across=True)
            rows.shift(ONES * scales[1], _either(steps[band], adjoint))
            rows.store(target, band * LANES, across=True, add=add and last)

    def with_patches(index: Value, anchor: Value) -> None:
        for block in each(images.shape[3]):
            if adjoint:
                for row in each(images.shape[2]):
                    columns.values[row] = ZEROS
            else:
                columns.load(moved, block)
                columns.transform()
                columns.ramp(ONES, third[index, anchor, block], reverse=False)
            for place in each(ends[index, anchor + 1], ends[index, anchor]):
                line = order[index, place]
                for tap in each(patches.shape[3]):
                    if adjoint:
                        columns.values[sources[index, line, tap]] += patches[index, block, line, tap]
                    else:
                        patches[index, block, line, tap] = columns.values[sources[index, line, tap]]
            if adjoint:
                columns.ramp(ONES, third[index, anchor, block].conj(), reverse=True)
                columns.transform()
                columns.store(moved, block)

    for index in each(images.shape[0]):
        for anchor in each(images.shape[1]):
            image, steps = images.part(index, anchor), second.part(index, anchor)
            if adjoint:
                with_patches(index, anchor)
                along_read(moved, moved if first else image, steps, last=not first)
            if first:
                along_phase(*((moved, image) if adjoint else (image, moved)), first.part(index, anchor))
            if not adjoint:
                along_read(moved if first else image, moved, steps, last=False)
                with_patches(index, anchor)


def _either(factor: Value, conjugate: bool) -> Value:
    return factor.conj() if conjugate else factor


@kernel(patches="slice line tap block", which="moving index", first="moving two band", second="moving two block")
def warp_lines(
    patches: Array, taps: Strip, rows: Strip, which: Array, first: Array, second: Array, adjoint: bool
) -> None:
    """`LineWarp` in place, for the (slice, line) in `which`. Both its phases are given by a start and a step."""

    def second_phase(line: Value, block: Value) -> None:
        factor, step = Variable(_either(second[line, 0, block], adjoint)), _either(second[line, 1, block], adjoint)
        for tap in each(patches.shape[2]):
            taps.values[tap], factor.value = taps.values[tap].times(factor.value), factor.value.times(step)

    for line in each(which.shape[0]):
        patch = patches.part(which[line, 0], which[line, 1])
        for block in each(patches.shape[3]):
            taps.load(patch, block)
            if adjoint:
                second_phase(line, block)
            taps.transform()
            taps.store(patch, block)
        for band in each(first.shape[2]):
            rows.load(patch, band * LANES, across=True)
            rows.shift(_either(first[line, 0, band], adjoint), _either(first[line, 1, band], adjoint))
            rows.store(patch, band * LANES, across=True)
        for block in each(patches.shape[3]):
            taps.values[0] = patch[0, block]
            for tap in each(patches.shape[2], 1):  # in reverse, for the inverse transform
                taps.values[tap] = patch[patches.shape[2] - tap, block]
            taps.transform()
            if not adjoint:
                second_phase(line, block)
            taps.store(patch, block)


@kernel(
    left="slice block row term", right="slice block term column", result="slice block row column", near="column term"
)
def product(left: Array, right: Array, result: Array, near: Array, conjugates: str, add: bool) -> None:
    """A matrix product at each read position. `conjugates` may name a factor; `near` is room for one of `right`."""
    last = right.shape[3] - 1
    for index in each(left.shape[0]):
        for block in each(left.shape[1]):
            for inner in each(right.shape[2]):
                for column in each(right.shape[3]):
                    near[column, inner] = _either(right[index, block, inner, column], conjugates == "right")
            for row in each(left.shape[2]):
                own, sums = left.part(index, block, row), result.part(index, block, row)
                for start in each(right.shape[3], step=_WIDTH):
                    columns = [(start + n).at_most(last) for n in range(_WIDTH)]  # the last may be worked out again
                    totals = [(Variable(sums[column] if add else ZEROS), Variable(ZEROS)) for column in columns]
                    for inner in each(left.shape[3]):
                        for column, parts in zip(columns, totals, strict=True):
                            for which, part in enumerate(parts):
                                part.value += own[inner].part(which) * near[column, inner]
                    for column, (by_real, by_imaginary) in zip(columns, totals, strict=True):
                        sums[column] = by_real.value + by_imaginary.value.turned() * (-1 if conjugates == "left" else 1)
