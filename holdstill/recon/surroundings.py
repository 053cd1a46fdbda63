"""What a stack tells the network about a slice: its neighbours, and what each part of its k-space really saw.

Trained weights depend on every number here.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from holdstill.model.batches import picked
from holdstill.model.error import EXACT
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_image
from holdstill.model.maths.fourier import centred, power
from holdstill.model.model import Model
from holdstill.model.outline import shading
from holdstill.recon.networks.context import Context

_ROWS_SHARED = 1.0  # the coils spread each line over about this many rows on either side
_COLUMNS_AVERAGED = 17  # read positions, for the energy that was taken out
_UNSAMPLED = 0.01  # a density of samples that keeps the doubt at zero where there are none


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The stack's knowledge of a batch of slices. Points are a coarse grid (phase, read) over the field of view.

    Attributes
    ----------
    cuts
        Complex (slice, 3, phase, read): the volume one slice below the reference pose's cut, at it, and one above it.
    taken_out
        Complex (slice, line, coil, read): what was taken out of the data.
    offsets
        Real (slice, shot, *points): how far above that cut each train's lay, in slice thicknesses.
    unseen
        Real (slice, shot, *points): the share of a shot's fine detail that no train measured near enough to it.
    in_head
        Real (slice, *points), which add up to one.
    distrust
        Real (slice, shot): the logarithm of how much worse than the others a train fits.
    scan
        Real (slice, 4): log thickness in mm, log spacing over thickness, and whether a slice lies below and above.
    """

    cuts: Tensor
    taken_out: Tensor
    offsets: Tensor
    unseen: Tensor
    in_head: Tensor
    distrust: Tensor
    scan: Tensor


def lay_out(model: Model, near: Surroundings, factor: Tensor) -> Context:
    """For images that are the model's times `factor`. Each of its trains must be its own anchor."""
    lines, signal, matrix = model.lines, model.signal(), model.lines.grid.matrix
    offsets, unseen = (_enlarged(each, matrix) for each in (near.offsets, near.unseen))
    counts = lines.by_shot(lines.measured)
    shares = (counts / counts.sum(1, keepdim=True))[..., None, None]
    places = [(shares * each).sum(1) for each in (offsets, offsets.square(), unseen)]
    places[1] = places[1].sqrt()

    scale = lines.measured * lines.row_shares() / model.line_multiplier
    to_image = factor / shading(model.sensitivities.squared(matrix), model.head.values).square()
    taken_out = as_image(signal.operator.adjoint(near.taken_out * scale, shared=True)[:, 0]) * to_image
    # Where the coils see a train differently from the image, the head changes with height in another way than assumed.
    slope = (as_image(signal.operator.adjoint(model.residual * scale)) * offsets).sum(1) * to_image
    below, own, above = (near.cuts * factor[:, None]).unbind(1)
    pictures = [below.real, own.real, above.real, own.imag, taken_out.real, taken_out.imag, slope.real]

    spreading = _spreading(centred(matrix[0], lines.device), matrix[0])
    sampled, weighted = (spreading @ signal.laid_in_kspace(each) for each in (lines.measured, EXACT.weights(lines)))
    doubt = ((sampled + _UNSAMPLED) / (weighted + _UNSAMPLED)).log()
    return Context(torch.stack(pictures, 1), torch.stack(places, 1), _by_row(near, lines), doubt, near.scan)


def _by_row(near: Surroundings, lines: Lines) -> Tensor:
    """Real (slice, 5, row of k-space, read position). A nod moves the front of the head further than its middle."""
    (n_rows, n_columns), n_shots = lines.grid.matrix, near.offsets.shape[1]
    along_phase = (near.in_head / near.in_head.sum(1, keepdim=True).clamp(min=1e-9))[:, None]
    by_shot = [(each * along_phase).sum(2) for each in (near.offsets, near.offsets.square(), near.unseen)]
    offset, square, unseen = (
        picked(each, lines.shots) for each in _enlarged(torch.stack(by_shot, 1), (n_shots, n_columns)).unbind(1)
    )
    profiles = torch.fft.fftshift(power(torch.fft.ifft(near.taken_out, norm="ortho")).sum(2), -1)
    taken_out = torch.avg_pool1d(profiles, _COLUMNS_AVERAGED, 1, _COLUMNS_AVERAGED // 2, False, False).log1p()
    distrust = lines.by_line(near.distrust)[..., 0].expand_as(offset)
    spreading = _spreading(lines.offsets, n_rows) * lines.present[:, None]
    spreading = spreading / (spreading.sum(2, keepdim=True) + 1e-3)
    return spreading[:, None] @ torch.stack([offset, square.sqrt(), unseen, taken_out, distrust], 1)


def _spreading(offsets: Tensor, n_rows: int) -> Tensor:
    """Real (..., row, line), for `offsets` (..., line)."""
    return torch.exp(
        -0.5 * ((centred(n_rows, offsets.device)[:, None] - offsets[..., None, :]) / _ROWS_SHARED).square()
    )


def _enlarged(coarse: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.nn.functional.interpolate(coarse, shape, mode="bilinear")
