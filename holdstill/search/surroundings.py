"""What a stack tells the network about one slice: its neighbours, and what each part of its k-space really saw."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.fourier import centred, power
from holdstill.recon.networks.context import Context
from holdstill.search.coverage import sampling
from holdstill.search.fit import SliceFit, Surroundings
from holdstill.search.prior import shading
from holdstill.search.problem import View

_ROWS_SHARED = 1.0  # the coils spread each line over about this many rows on either side
_COLUMNS_AVERAGED = 17


def lay_out(fit: SliceFit, near: Surroundings, factor: Tensor) -> Context:
    """For an image that is the fit's times `factor`."""
    view, estimate, matrix = fit.view, fit.estimate, fit.view.grid.matrix
    offsets, unseen = (_enlarged(each, matrix) for each in (near.offsets, near.unseen))
    lines = view.by_shot(view.measured)
    shares = lines / lines.sum()
    places = [torch.tensordot(shares, each, 1) for each in (offsets, offsets.square(), unseen)]
    places[1] = places[1].sqrt()

    operator, scale = view.operator(estimate), view.measured * view.row_shares() / view.gains(estimate)
    to_image = factor / shading(estimate).square()
    taken_out = operator.adjoint(near.taken_out * scale) * to_image
    # Where the coils see a train differently from the image, the head changes with height in another way than assumed.
    by_group = torch.fft.fftshift(operator.each_image_of(operator.profiles(fit.residual * scale)), (1, 2))
    slope = (by_group * offsets[view.grouping(estimate)[0]]).sum(0) * to_image
    below, own, above = near.cuts * factor
    pictures = torch.stack([below.real, own.real, above.real, own.imag, taken_out.real, taken_out.imag, slope.real])

    laid = torch.stack([sampling(view, estimate, each) for each in (view.measured, view.weights())])
    laid = _spreading(centred(matrix[0], laid.device), matrix[0]) @ laid
    doubt = ((laid[0] + 0.01) / (laid[1] + 0.01)).log()
    return Context(pictures, torch.stack(places), _by_row(near, view), doubt, near.scan)


def _by_row(near: Surroundings, view: View) -> Tensor:
    """Real (5, row of k-space, read position). A nod moves the front of the head further than its middle."""
    n_rows, n_columns = view.grid.matrix
    along_phase = near.in_head / near.in_head.sum(0).clamp(min=1e-9)
    by_shot = torch.stack([(each * along_phase).sum(1) for each in (near.offsets, near.offsets.square(), near.unseen)])
    offset, square, unseen = _enlarged(by_shot, (view.n_shots, n_columns))[:, view.shots]
    profiles = torch.fft.fftshift(power(torch.fft.ifft(near.taken_out, norm="ortho")).sum(1), -1)
    taken_out = torch.avg_pool1d(profiles, _COLUMNS_AVERAGED, 1, _COLUMNS_AVERAGED // 2, False, False).log1p()
    by_line = torch.stack([offset, square.sqrt(), unseen, taken_out, near.distrust[view.shots, None].expand_as(offset)])
    spreading = _spreading(view.offsets, n_rows)
    return spreading / (spreading.sum(1, keepdim=True) + 1e-3) @ by_line


def _spreading(offsets: Tensor, n_rows: int) -> Tensor:
    """Real (row, line)."""
    return torch.exp(-0.5 * ((centred(n_rows, offsets.device)[:, None] - offsets) / _ROWS_SHARED).square())


def _enlarged(coarse: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.nn.functional.interpolate(coarse[None], shape, mode="bilinear")[0]
