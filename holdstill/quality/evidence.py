"""What hints at an error in a slice's image, as maps of energy. `estimate.py` weighs them.

A small residual does not show that an image is good, since a model can fit what nothing measured. A large one shows
that it is bad whatever the cause, and so does a large change by the denoiser: these need no term to be right.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from holdstill.estimation.fits import SliceFits
from holdstill.estimation.measurements import MIDDLE_MM
from holdstill.estimation.misfits import BRIGHT_CENTRE_PER_MM
from holdstill.model.error import COARSE_TOLERANCE, quiet_noise
from holdstill.model.maths.fourier import blur, ifft, power, resize
from holdstill.model.maths.series import render
from holdstill.model.model import Model
from holdstill.model.outline import outline, shading
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.poses import Poses

# Each kind, with what it would mean to a reader if it were the largest. Stored calibrations go by these names.
KINDS = {
    "noise": "noise",
    "amplified noise": "noise, which parallel imaging amplifies",
    "signal": "what any living head does",
    "detail": "what any living head does",
    "gaps": "gaps in k-space",
    "denoised": "detail that the data leave open",
    "changed": "what is left of the motion",
    "changed in detail": "what is left of the motion",
    "changed, unexplained": "motion that was not wholly followed",
    "changed in bands": "motion between shots that each hold a band of k-space, which is hard to verify",
    "changed beyond reach": "through-plane motion that so thin a stack cannot confirm",
    "taken out, coarse": "through-plane motion",
    "taken out, fine": "through-plane motion",
    "spin history": "spin history",
    "missed inversion": "fluid that missed its inversion",
    "moving cut": "motion inside the trains",
    "unlike the volume": "tissue that left the slice",
    "unseen": "tissue that left the slice",
    "unseen by all": "tissue that left the slice",
    "left out": "shots that were left out, as no rigid motion explains them",
    "loose poses": "poses that the data do not pin down",
    "inside trains": "motion inside the trains",
    "smear": "motion inside the trains",
    "unexplained, centre": "data that no rigid motion explains",
    "unexplained, coarse": "data that no rigid motion explains",
    "unexplained, fine": "data that no rigid motion explains",
    "unexplained in the stack": "data that no rigid motion explains",
    "beyond the tolerance": "data that no rigid motion explains",
}
_CELL_MM = 2.5
_DETAIL_MM, _SPREAD_MM = 1.5, 3.0  # Gaussian widths: of what is no detail, and over which an error lies near an edge
# A Gaussian width. Large motion changes coarse structure most, but what the correction leaves lies in finer detail.
_FINEST_MM = 0.7
_ALONG_READ_MM = 4.0  # over which a residual is averaged before the noise is taken off
_G_FACTOR_MATRIX, _MOST_SPACING, _LEAST_EIGENVALUE = 48, 8, 1e-3
_NEAR_ROWS, _NEAR_IN_TIME = 3, 0.08  # the second is a share of the scan
_VOLUME_COUNTS = 4.0  # times the energy that was taken out
_HEAD = 0.1  # of bright tissue
_LOOSEST = 1.0  # mm and deg; a pose that is known no better has blurred all that it can


@dataclass(frozen=True, eq=False)
class Evidence:
    """For one slice, in cells of a few pixels of the output grid.

    Attributes
    ----------
    maps
        (kind, phase, read), in the order of `KINDS`: energy for each pixel, in the square of `unit`.
    head, evening
        (phase, read): each cell's share of head, and what takes the coil's shading out of an energy.
    motion
        By how much the motion that was found changed the data, as a root mean square over the head's.
    """

    maps: np.ndarray
    head: np.ndarray
    evening: np.ndarray
    unit: float
    motion: float

    def of(self, kind: str) -> np.ndarray:
        """One of the maps."""
        return self.maps[list(KINDS).index(kind)]

    def fraction(self, energies: np.ndarray, *, even: bool = True) -> np.ndarray:
        """The mean of (..., phase, read) in the head, over the image's."""
        weights = self.head * (self.evening if even else 1)
        return (energies * weights).sum((-2, -1)) / max((self.of("signal") * weights).sum(), 1e-30)


def in_cells(values: Tensor, cells: tuple[int, ...]) -> Tensor:
    """The means of (..., phase, read)."""
    return torch.nn.functional.adaptive_avg_pool2d(values.flatten(0, -3), (cells[0], cells[1])).unflatten(
        0, values.shape[:-2]
    )


def enlarged(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From cells to float32 pixels."""
    return np.asarray(ndimage.zoom(cells, np.divide(shape, cells.shape), np.float32, 1, "nearest", grid_mode=True))


def head_of(even: np.ndarray) -> np.ndarray:
    """Boolean (phase, read): the head with its dark parts, in an image without shading."""
    smooth = ndimage.uniform_filter(even, 3)
    return np.asarray(ndimage.binary_fill_holes(smooth > _HEAD * np.percentile(smooth, 99)))


def gather(
    fits: SliceFits,
    final: Model,
    transfer: Tensor,
    raw_gain: Tensor,
    images: Tensor,
    fields: np.ndarray,
    cuts: Tensor | None,
) -> list[Evidence]:
    """`images` are real (slice, 2, phase, read) on the output grid: the final and ARC's, over `Measurements.units`.

    `raw_gain` is their `raw_shading`, `fields` are their `shading_fields`, and `cuts` are the volume's at them.
    """
    model, grid, output = fits.model, fits.model.lines.grid, fits.measurements.output
    gain = shading(model.sensitivities.squared(grid.matrix), model.head.values)
    image = final.head.values * gain
    head = (outline(final.head.values, gain, grid) > 0.5).float()
    signal = (power(image) * head).sum((1, 2)).clamp(min=1)
    detail = blur(power(image - blur(image, grid, _DETAIL_MM)), grid, _SPREAD_MM).clamp(min=1e-12)

    # An error of some lines lies on the edges that they saw, and as their ghosts all along the phase axis.
    on_edges = 0.5 * detail / detail.mean(1, keepdim=True) + 0.5
    usual = (detail * head).sum(1) / (detail * head).sum((1, 2))[:, None].clamp(min=1e-20)
    totals, profiles = _totals(fits, transfer, signal), _profiles(fits)
    profiles |= {kind: total[:, None] * usual for kind, total in totals.items()}
    maps = {kind: each[:, None] * on_edges / grid.matrix[0] for kind, each in profiles.items()}

    # Whitened, a magnitude's noise has half a unit of variance in each pixel, and more as rows are left out.
    whole, band = fits.measurements.lines, fits.measurements.band()
    acceleration = (band.any(2).sum(1) / whole.present.sum(1))[:, None, None]
    maps["noise"] = (0.5 * band.float().mean((1, 2), keepdim=True) * acceleration).expand_as(head)
    maps["amplified noise"] = maps["noise"] * (_squared_g_factors(fits, head) - 1)
    maps["detail"], maps["denoised"] = detail, power((final.head.values - model.head.values) * gain)

    if cuts is not None:
        maps["unlike the volume"] = power(cuts * gain - image)

    cells = tuple(
        math.ceil(fov_mm / max(_CELL_MM, mm)) for fov_mm, mm in zip(output.fov_mm, output.pixel_mm, strict=True)
    )
    shown = [round(fov_mm / mm) for fov_mm, mm in zip(output.fov_mm, grid.pixel_mm, strict=True)]
    coarse = in_cells(resize(torch.stack(list(maps.values()), 1) * (raw_gain / gain).square()[:, None], shown), cells)
    change = images[:, 0] - images[:, 1]
    squares = in_cells(torch.stack([images[:, 0], change, change - blur(change, output, _FINEST_MM)], 1) ** 2, cells)
    by_kind = dict(zip(maps, coarse.unbind(1), strict=True))
    by_kind |= zip(("signal", "changed", "changed in detail"), squares.unbind(1), strict=True)

    def total(energies: Tensor) -> Tensor:
        return (energies * squares[:, 0].sqrt()).sum((1, 2), keepdim=True).clamp(min=1e-30)

    # Measured k-space always leaves a residual. It tells most where the correction also changed much.
    left = total(by_kind["unexplained, centre"] + by_kind["unexplained, coarse"])
    by_kind["changed, unexplained"] = squares[:, 1] * (left / total(squares[:, 1])).sqrt()
    if cuts is not None:  # the volume matters only as far as something was taken out by it
        used = _VOLUME_COUNTS * total(by_kind["taken out, coarse"] + by_kind["taken out, fine"])
        by_kind["unlike the volume"] *= used / (used + total(by_kind["unlike the volume"]))
    by_kind["changed in bands"] = squares[:, 1] * _band_shares(fits)[:, None, None]
    if through := fits.through_plane:
        beyond = (through.distances_mm / through.reach_mm).clamp(max=1.5) ** 6
        by_kind["changed beyond reach"] = squares[:, 1] * beyond[:, None, None]
        # What the data leave open is filled in from the trains near the cut, and so worse when there are none.
        left_open = by_kind["gaps"] + by_kind.get("unlike the volume", 0)
        by_kind["unseen by all"] = left_open * through.unseen_by_all[:, None, None]
    stacked = torch.stack([by_kind.get(kind, torch.zeros_like(squares[:, 0])) for kind in KINDS], 1).cpu().numpy()

    motions = (_moved_energies(fits) / signal).sqrt().tolist()
    heads = np.array([head_of(each) for each in images[:, 0].cpu().numpy() / fields], np.float32)
    heads, evening = in_cells(torch.from_numpy(np.array([heads, fields**-2])), cells).numpy()
    return [Evidence(*each) for each in zip(stacked, heads, evening, fits.measurements.units, motions, strict=True)]


def _totals(fits: SliceFits, transfer: Tensor, signal: Tensor) -> dict[str, Tensor]:
    """Energies (slice,) of which nothing tells where they lie."""
    whole, through, curve = fits.measurements.lines, fits.through_plane, fits.model.curve
    energies = whole.energy * whole.measured * whole.row_shares() * whole.n_coils

    def blurred(sizes_mm: Tensor) -> Tensor:
        """The energy that moves of these sizes (slice, shot) would displace."""
        turns = (2 * torch.pi * whole.by_line(sizes_mm) * whole.radii_per_mm()).square().clamp(max=2) / 2
        return (energies * turns * whole.by_line(fits.used)).sum((1, 2, 3))

    # A good scan's residual is harmless, so the residual weighs little. What exceeds any good scan's is not harmless.
    excess = ((fits.misfits - 1).clamp(min=0) * fits.used).sum(1) / fits.used.sum(1).clamp(min=1)
    totals = {
        "beyond the tolerance": signal * COARSE_TOLERANCE.model_error**2 * excess,
        "gaps": (whole.spectrum * (1 - transfer) * fits.measurements.band()).sum((1, 2)),
        "left out": (whole.by_shot(energies) * ~fits.used).sum(1),
        "loose poses": blurred(fits.deviations.clamp(max=_LOOSEST)),
        "inside trains": blurred(curve.excursions(whole)),
    }
    if through:
        totals["unseen"] = (energies * through.unseen * fits.model.lines.measured).sum((1, 2, 3))
        totals["smear"] = blurred(through.smears_mm[:, None].expand_as(fits.deviations))
        history, fluid, paces = (whole.by_shot(energies)[..., None] * through.trains).sum(1).unbind(1)
        totals |= {"spin history": history, "missed inversion": fluid, "moving cut": paces}
        totals["unexplained in the stack"] = through.unexplained_share * signal
    return totals


def _profiles(fits: SliceFits) -> dict[str, Tensor]:
    """Energies (slice, read position), centred."""
    model, lines = fits.model, fits.model.lines
    radii_per_mm, counts = lines.radii_per_mm(), lines.measured * lines.row_shares()
    centre, fine = radii_per_mm < BRIGHT_CENTRE_PER_MM, radii_per_mm > 0.5 / MIDDLE_MM

    def profile(data: Tensor, band: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        energies = power(ifft(data * (counts * band).sqrt(), (-1,))).sum((1, 2))[:, None]
        level = (noise * counts * band).sum((1, 2, 3))[:, None, None] * lines.n_coils / energies.shape[2]
        smooth = blur(
            torch.fft.fftshift(energies, -1), replace(lines.grid, matrix=(1, energies.shape[2])), _ALONG_READ_MM
        )
        return (smooth - level).clamp(min=0)[:, 0]

    # The image takes up one value of the noise for each pixel.
    kept = (1 - lines.row_shares() / lines.n_coils).clamp(min=0)
    residual, noise = model.residual, kept * quiet_noise(lines, model.squares / kept.clamp(min=0.1))
    bands = {"centre": centre, "coarse": ~centre & ~fine, "fine": fine}
    profiles = {f"unexplained, {name}": profile(residual, band, noise) for name, band in bands.items()}
    if through := fits.through_plane:
        profiles["taken out, coarse"] = profile(through.taken_out, ~fine)
        profiles["taken out, fine"] = profile(through.taken_out, fine)
    return profiles


def _squared_g_factors(fits: SliceFits, head: Tensor) -> Tensor:
    """(slice, phase, read): those of SENSE (Pruessmann 1999) inside the `head`, at the outer rows' spacing."""
    lines, n_columns = fits.measurements.lines, _G_FACTOR_MATRIX
    spacing = min(round(float(lines.row_shares()[0, int(lines.present[0].sum()) * 7 // 8])), _MOST_SPACING)
    matrix = spacing * (_G_FACTOR_MATRIX // spacing), n_columns
    coils = render(fits.model.sensitivities.values, matrix)
    coils = coils / power(coils).sum(1, keepdim=True).sqrt().clamp(min=1e-20) * in_cells(head, matrix)[:, None].sqrt()
    folded = coils.unflatten(2, (spacing, -1)).permute(0, 3, 4, 1, 2)
    normal = folded.mH @ folded + _LEAST_EIGENVALUE * torch.eye(spacing, device=head.device)
    squares = (torch.linalg.inv_ex(normal).inverse.diagonal(dim1=3, dim2=4) * normal.diagonal(dim1=3, dim2=4)).real
    return torch.nn.functional.interpolate(squares.movedim(3, 1).flatten(1, 2)[:, None], head.shape[1:])[:, 0].clamp(
        min=1
    )


def _band_shares(fits: SliceFits) -> Tensor:
    """(slice,), from 0 to 1: how far neighbouring rows were read at nearly the same time, against the whole scan.

    Slow motion then changes k-space smoothly, and the image absorbs an error of the poses.
    """
    lines = fits.measurements.lines
    sizes = (lines.energy * lines.measured).sum((2, 3)).sqrt()
    gaps = (lines.offsets[:, :, None] - lines.offsets[:, None]).abs()
    reach = min(_NEAR_ROWS, lines.trains.shape[1] - 1)  # or a few interleaved shots would meet themselves
    near = ((gaps > 0) & (gaps <= reach)) * torch.minimum(sizes[:, :, None], sizes[:, None])
    steps = (lines.shots[:, :, None] - lines.shots[:, None]) / lines.trains.sum(1)[:, None, None]
    in_time = torch.exp(-(steps / _NEAR_IN_TIME).square())
    return ((near * in_time).sum((1, 2)) / near.sum((1, 2)).clamp(min=1e-9)).square()


def _moved_energies(fits: SliceFits) -> Tensor:
    model = fits.model
    at_rest = Poses(torch.zeros_like(model.poses.values), torch.zeros_like(model.poses.anchors), 1)
    still = model.without(Drift.name).changed(at_rest, replace(model.curve, values=0 * model.curve.values))
    moved = (power(model.prediction - still.prediction) * model.lines.measured).sum((1, 2, 3))
    return moved + power(fits.through_plane.taken_out).sum((1, 2, 3)) if fits.through_plane else moved


def residual_fractions(fits: SliceFits, final: Model) -> list[float]:
    """The paper's data-consistency loss over the measured energy. What compression discarded counts as unexplained."""
    lines = final.lines
    discarded = lines.energy.new_tensor(fits.measurements.discarded_energies) * lines.present.sum(1)
    unexplained, measured = (power(each).sum((1, 2, 3)) for each in (final.residual, lines.data * lines.measured))
    return ((unexplained + discarded) / (measured + discarded)).tolist()
