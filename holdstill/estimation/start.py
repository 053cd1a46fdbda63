"""Where motion estimation starts: no motion, and coil sensitivities from each slice's own central lines."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.data import StackLayout
from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.estimation.measurements import MIDDLE_MM, Measurements
from holdstill.model.batches import Spread, batch_ranges, summed
from holdstill.model.error import FITTED
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import blur, power, to_image
from holdstill.model.model import Model
from holdstill.model.outline import outline, shading
from holdstill.model.term import Weights
from holdstill.model.terms.head import Head
from holdstill.model.terms.poses import Poses, Timeline
from holdstill.model.terms.reference_scan import ReferenceScan
from holdstill.model.terms.sensitivities import COARSE_TERMS, FINE_TERMS, Sensitivities
from holdstill.model.terms.slice_images import SliceImages
from holdstill.model.terms.volume import Volume

_BLUR_MM = 5.0  # a Gaussian width that hides the aliasing of zero-filled lines
_DOUBT = 0.1  # of the mean energy: the first image is far from explaining the lines
_LEAST_KEPT = 0.01  # of a pixel's energy, or a slice that is fainter than its noise would be empty
_TIGHTNESS = 5.0  # of the prior on a stack's sensitivities, about their first fit
_FIRST_ITERATIONS = 5  # the preconditioner of the sensitivities is nearly exact
_REFERENCE_STEPS, _REFERENCE_ITERATIONS = 3, 10  # nothing moves in a reference scan, so few are needed


def first_images(measurements: Measurements, pixel_mm: float, trains: Tensor) -> Model:
    """Each slice by itself and at rest, for the trains in the boolean (slice, shot).

    A separate reference scan gives the sensitivities, since the image's own lines would give aliased ones.
    """
    lines = measurements.lines.only(trains).at(pixel_mm)
    model = _from_zero_filling(lines) if measurements.reference is None else _unfolded(lines, measurements.reference)
    model = model.changed(*measurements.multipliers.values(), lines=lines)
    return model.changed(replace(model.gains, fits_imbalance=lines.one_sided))


def first_volume(
    measurements: Measurements, layout: StackLayout, pixel_mm: float, n_coils: int, spread: Spread
) -> Model:
    """An empty volume at rest, for the central trains."""
    lines = measurements.lines.only(measurements.central).at(pixel_mm, n_coils)

    def start(slices: slice) -> tuple[Sensitivities, Tensor]:
        model = first_images(measurements.take(slices), pixel_mm, measurements.central[slices])
        images, sensitivities = model.head.values, model.sensitivities
        return sensitivities, outline(images, shading(sensitivities.squared(lines.grid.matrix), images), lines.grid)

    ranges = batch_ranges(len(lines.data), lines.spectrum[0].numel(), lines.device)
    by_batch = list(zip(*spread(start, ranges), strict=True))
    first, outlines = Sensitivities.joined(by_batch[0]), torch.cat(by_batch[1])
    poses = Poses.each_its_own(outlines.new_zeros(*lines.trains.shape, 6), Timeline.of(layout.times_s, lines.device))
    sensitivities = replace(first.as_mean(), values=first.values[..., :n_coils].contiguous(), tightness=_TIGHTNESS)
    volume = Volume.empty(lines, layout, outlines, spread)
    model = Model.of(lines, volume, sensitivities, poses, *measurements.multipliers.values(), spread=spread)
    return model.changed(replace(model.gains, fits_imbalance=True))


def _at_rest(lines: Lines) -> Poses:
    return Poses(lines.energy.new_zeros(*lines.trains.shape, 3), torch.zeros_like(lines.trains, dtype=torch.long), 1)


def _from_zero_filling(lines: Lines) -> Model:
    """The root sum of squares of the zero-filled lines, and the smooth sensitivities that go with it.

    The noise's energy is taken off. Around a small head it would pass for an image, in which any ghost can hide.
    """
    n_rows = lines.grid.matrix[0]
    rows = (lines.offsets + n_rows // 2) % n_rows
    counts = summed(lines.present, rows, n_rows).clamp(min=1)[..., None, None]

    def energies(sums: Tensor) -> Tensor:
        images = to_image(torch.fft.fftshift(sums / counts, -1).transpose(1, 2))
        return power(blur(images, lines.grid, _BLUR_MM)).sum(1)

    found = energies(summed(lines.data, rows, n_rows))
    noise = lines.n_coils * energies(summed(lines.measured, rows, n_rows).sqrt() + 0j).mean((1, 2), keepdim=True)
    return _with_sensitivities(lines, (found - noise).maximum(_LEAST_KEPT * found).sqrt(), None, _FIRST_ITERATIONS)


def _unfolded(lines: Lines, reference_lines: Lines) -> Model:
    """The same for lines that a separate reference scan must unfold. Only the ratios of its coils are kept."""
    model = _from_zero_filling(reference_lines.at(MIDDLE_MM))
    for _ in range(_REFERENCE_STEPS):
        model = NormalEquations(model, FITTED, [Head.name, Sensitivities.name]).step(_REFERENCE_ITERATIONS)
        model = model.changed(model.sensitivities.widened(FINE_TERMS, lines.n_coils))
    signal, weights = model.signal(), FITTED.weights(model.lines)
    reference = model.sensitivities.as_reference(signal, Weights.of(signal, weights))

    # A flat prior, as the head may have left the reference scan's outline.
    empty = SliceImages.showing(torch.ones_like(lines.spectrum) + 0j)
    model = Model.of(_doubted(lines), empty, model.sensitivities, _at_rest(lines))
    model = NormalEquations(model, FITTED, [Head.name]).step(_REFERENCE_ITERATIONS)
    images = blur(model.signal().coil_sensitivities() * model.head.values[:, None], lines.grid, _BLUR_MM)
    return _with_sensitivities(lines, power(images).sum(1).sqrt(), reference, _REFERENCE_ITERATIONS)


def _with_sensitivities(lines: Lines, images: Tensor, reference: ReferenceScan | None, n_iterations: int) -> Model:
    zeros = lines.data.new_zeros(len(images), COARSE_TERMS, COARSE_TERMS, lines.n_coils)
    terms = SliceImages.showing(images + 0j), Sensitivities(zeros, reference=reference), _at_rest(lines)
    model = NormalEquations(Model.of(_doubted(lines), *terms), FITTED, [Sensitivities.name]).step(n_iterations)
    return model.changed(lines=lines)


def _doubted(lines: Lines) -> Lines:
    counts = lines.measured.sum((1, 2, 3), keepdim=True) * lines.n_coils
    return replace(lines, doubt=_DOUBT * power(lines.data).sum((1, 2, 3), keepdim=True) / counts)
