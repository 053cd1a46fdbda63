"""The loops of `Cuts` and `Foreshortening`. They work out their weights as they go, so nothing large is kept."""

from __future__ import annotations

from holdstill.model.kernels.compiler import kernel
from holdstill.model.kernels.language import LANES, ONES, ZEROS, Array, Value, Variable, each
from holdstill.model.kernels.transform import Strip


@kernel(
    planes="slice plane row block",
    images="slice shot row block",
    cuts="slice shot three",
    limits="slice four",
    phase_mm="row",
    read_mm="block",
    spans_mm="block two",
)
def blend(
    planes: Array, images: Array, cuts: Array, limits: Array, phase_mm: Array, read_mm: Array, spans_mm: Array, job: str
) -> None:
    """From each slice's `planes` to its `images`. The `job` is "values", "slopes", or "adjoint" for the way back.

    `cuts` are as in `Cuts`, but in planes. `limits` are the lowest and the highest place, and the same for the planes
    that may be touched. `read_mm` has each place as both parts of a complex number, and `spans_mm` each block's ends.
    """
    for index in each(images.shape[0]):
        lowest, highest, first, last = (limits[index, n] for n in range(4))
        for row in each(images.shape[2]):
            for shot in each(images.shape[1]):
                start, slope = cuts[index, shot, 0] + cuts[index, shot, 2] * phase_mm[row], cuts[index, shot, 1]
                for block in each(images.shape[3]):
                    one, other, places = (
                        (mm * slope + start).at_least(lowest).at_most(highest)
                        for mm in (spans_mm[block, 0], spans_mm[block, 1], read_mm[block])
                    )
                    begin = (one.at_most(other) - 0.5).at_least(first).truncated()
                    end = (one.at_least(other) + 1.5).at_most(last).truncated() + 1
                    total = Variable(images[index, shot, row, block] if job == "adjoint" else ZEROS)
                    offsets = Variable(places - begin.as_real())
                    for plane in each(end, begin):
                        weights = _slopes(offsets.value) if job == "slopes" else _spline(offsets.value)
                        if job == "adjoint":
                            planes[index, plane, row, block] += weights * total.value
                        else:
                            total.value += weights * planes[index, plane, row, block]
                        offsets.value -= 1
                    if job != "adjoint":
                        images[index, shot, row, block] = total.value


def _spline(offsets: Value) -> Value:
    distances = offsets.at_least(offsets * -1)
    outer, inner = (distances - 1.5).at_most(0), (distances - 0.5).at_most(0)
    return outer * outer * 0.5 - inner * inner * 1.5


def _slopes(offsets: Value) -> Value:
    """Of `_spline`."""
    return offsets.at_least(-1.5).at_most(1.5) - offsets.at_least(-0.5).at_most(0.5) * 3


@kernel(images="image row block", weights="image place near", firsts="image place", steps="image strip")
def stretch(
    images: Array,
    lines: Strip,
    weights: Array | None,
    firsts: Array | None,
    steps: Array | None,
    width: int,
    across: bool,
    adjoint: bool,
) -> None:
    """In place and along one axis: each place becomes a weighted sum of `width` samples, and a shear follows.

    `firsts` count from the edge of the field of view.
    """
    count = lines.values.shape[0]

    def resample(image: Value) -> None:
        assert weights
        assert firsts
        half = (count.as_real() * 0.5).truncated()
        for place in each(count - half):
            lines.spare[place + half] = lines.values[place]
        for place in each(half):
            lines.spare[place] = lines.values[place + count - half]
        for place in each(count):
            first, own = firsts[image, place], weights.part(image, place)
            terms = [lines.spare[first + near] * own[near] for near in range(width)]
            lines.values[place] = sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])  # two sums side by side

    for image in each(images.shape[0]):
        strip = Variable(count * 0)
        for start in each(images.shape[1], step=LANES) if across else each(images.shape[2]):
            lines.load(images.part(image), start, across=across)
            if weights and not adjoint:
                resample(image)
            if steps:
                step = steps[image, strip.value]
                lines.shift(ONES / count.as_real(), step.conj() if adjoint else step)
            if weights and adjoint:
                resample(image)
            lines.store(images.part(image), start, across=across)
            strip.value += 1
