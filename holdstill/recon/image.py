"""The corrected images of a batch of slices: one regularised solve, with the network's output as its prior."""

from __future__ import annotations

from typing import cast

import numpy as np
import torch
from torch import Tensor

from holdstill.estimation.fits import SliceFits, held_to_data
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
    fits: SliceFits, transfer: Tensor, near: Surroundings | None, denoiser: Denoiser, *, clean: bool
) -> Model:
    """The model with its final images.

    A denoiser that raises the objective more than taking out noise would is taking out signal, as at the noisy top of
    the head. Only a share of its change is then kept.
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


def on_output_grid(fits: SliceFits, final: Model) -> np.ndarray:
    """Float32 (slice, phase, read) magnitudes, with the units, the shading and the echo decay of the raw data."""
    measurements, grid = fits.measurements, final.lines.grid
    coefficients = final.sensitivities.values @ measurements.unmixing.mT[:, None]
    kspace = to_kspace(final.head.values * power(render(coefficients, grid.matrix)).sum(1).sqrt())
    # Detail finer than any that was measured could only be invented.
    kspace = resize(kspace * final.gains.row_filter() * final.lines.band(), measurements.encoded.matrix)
    magnitudes = regrid(kspace, measurements.encoded, measurements.output).abs()
    return (magnitudes.double().cpu() * torch.tensor(measurements.units, device="cpu")[:, None, None]).float().numpy()
