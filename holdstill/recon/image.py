"""The corrected images of a batch of slices: one regularised solve, with the network's output as its prior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from holdstill.estimation.fits import SliceFits, held_to_data, without_smoothing
from holdstill.estimation.stack import StackFit
from holdstill.model.error import EXACT
from holdstill.model.maths.fourier import blur, power, regrid, resize, to_kspace
from holdstill.model.maths.series import render
from holdstill.model.model import Model
from holdstill.model.outline import shading, tissue
from holdstill.model.terms.slice_images import SliceImages
from holdstill.model.terms.volume import Volume
from holdstill.recon.denoisers import Denoiser
from holdstill.recon.features import SMOOTH_MM, describe
from holdstill.recon.surroundings import Surroundings

_MOST_RISE = 1.6  # of the objective, for each value that the data decide; taking out noise alone would give about 1
_LOW_NOISE = 0.02  # of the head's signal; below it the network gains a calm slice 0.1 dB, for a third of the time


def is_clean(stack: StackFit) -> bool:
    """Whether a slice that has all its shots can do without the network."""
    lines, outlines = stack.measurements.lines, cast(Volume, stack.model.head).outlines
    noise = outlines.square().mean() * lines.spectrum[0].numel() / stack.model.lines.spectrum.sum((1, 2)).mean()
    return stack.calm and float(noise.sqrt()) < _LOW_NOISE


def final_images(
    fits: SliceFits, transfer: Tensor, near: Surroundings | None, denoiser: Denoiser, strength: float, *, clean: bool
) -> Model:
    """The model with its final images. `strength` is the setting `denoising`."""
    final = _denoised(fits, transfer, near, denoiser, clean=clean) if strength else fits.model
    if strength == 1:
        return final
    noisy = without_smoothing(fits.model).head.values
    return final.changed(SliceImages.showing(noisy + strength * (final.head.values - noisy)))


def _denoised(
    fits: SliceFits, transfer: Tensor, near: Surroundings | None, denoiser: Denoiser, *, clean: bool
) -> Model:
    """A denoiser that raises the objective more than taking out noise would is taking out signal.

    That happens at the noisy top of the head. Only a share of its change is then kept.
    """
    model, wanted = fits.model, fits.outliers.any(1) | (not clean)
    if not wanted.any():
        return model
    features, before, lines = describe(model, transfer, near), model.head.values, model.lines
    after = held_to_data(model, denoiser(features) / features.factor)
    rise = ((after.squares - model.squares) * EXACT.weights(lines)).sum((1, 2, 3)) * lines.n_coils
    combined = before * shading(model.sensitivities.squared(lines.grid.matrix), before)
    n_decided = transfer.sum((1, 2)) * tissue(blur(combined, lines.grid, SMOOTH_MM).abs()).float().mean((1, 2))
    share = wanted * (_MOST_RISE * n_decided / rise.clamp(min=1e-6)).clamp(max=1)
    return model.changed(SliceImages.showing(before + share[:, None, None] * (after.head.values - before)))


def raw_shading(fits: SliceFits) -> Tensor:
    """Real (slice, phase, read): the root sum of squares of the sensitivities of the file's own coils."""
    coefficients = fits.model.sensitivities.values @ fits.measurements.unmixing.mT[:, None]
    return power(render(coefficients, fits.model.lines.grid.matrix)).sum(1).sqrt()


def on_output_grid(fits: SliceFits, images: Tensor) -> Tensor:
    """Complex (slice, ..., phase, read) with the echo decay of the raw data, from images on the model's grid."""
    measurements, axes = fits.measurements, (slice(None), *[None] * (images.ndim - 3))
    # Detail finer than any that was measured could only be invented.
    kspace = to_kspace(images) * (fits.model.gains.row_filter() * fits.model.lines.band())[axes]
    return regrid(resize(kspace, measurements.encoded.matrix), measurements.encoded, measurements.output)


def complex_images(fits: SliceFits, final: Model, unmixing: Sequence[Tensor]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each slice's `SliceResult.complex_image` and `sensitivities`, for its `VirtualCoils.unmixing`."""
    grid, output = final.lines.grid, fits.measurements.output
    images = on_output_grid(fits, final.head.values * raw_shading(fits)).cpu()
    virtual = regrid(to_kspace(render(final.sensitivities.values, grid.matrix)), grid, output).cpu()
    pairs = []
    for image, coils, to_file, unit in zip(images, virtual, unmixing, fits.measurements.units, strict=True):
        n_coils = min(len(coils), to_file.shape[1])
        own = torch.tensordot(to_file[:, :n_coils], coils[:n_coils], 1)
        pairs.append(((image * unit).numpy(), (own / power(own).sum(0).sqrt().clamp(min=1e-20)).numpy()))
    return pairs
