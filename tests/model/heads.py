"""Small models, with every term of the signal equation."""

from dataclasses import replace

import numpy as np
import torch

from holdstill.data import Grid, SliceData, StackLayout
from holdstill.estimation.measurements import measure
from holdstill.model.batches import in_turn
from holdstill.model.maths.cut import Planes, as_cut, as_image
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses, Timeline
from holdstill.model.terms.sensitivities import Sensitivities
from holdstill.model.terms.slice_images import SliceImages
from holdstill.model.terms.volume import Volume
from holdstill.model.whitening import virtual_coils

CPU = torch.device("cpu")
HEIGHTS_MM = (-5.0, 0.5, 4.5)
SMOOTH = Grid((48, 56), (122.0, 130.0))


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


def blobs(x, y, z):
    centres = ((20, -12, 3), (-15, 10, -6))
    return sum(np.exp(-((x - a) ** 2 / 50 + (y - b) ** 2 / 70 + (z - c) ** 2 / 90)) for a, b, c in centres)


def axes_mm(grid):
    return [(np.arange(n) - n // 2) * size for n, size in zip(grid.matrix, grid.pixel_mm, strict=True)]


def blob_volume(grid, planes):
    y, x = axes_mm(grid)
    voxels = blobs(x, y[:, None], planes.heights_mm(CPU).numpy()[:, None, None])
    return as_cut(torch.tensor(voxels, dtype=torch.complex64))


def small_model(head="volume", grid=SMOOTH, size=3.0):
    """Three slices with unequal numbers of lines and shots, a smooth head, and poses of about this size."""
    torch.manual_seed(0)
    slices, times_s = [], []
    for number, (n_lines, n_shots) in enumerate([(9, 3), (8, 2), (7, 3)]):
        rows = np.random.default_rng(number).permutation(grid.matrix[0] // 2 + np.arange(-4, 5))[:n_lines]
        data = SliceData(noise(2, n_lines, grid.matrix[1]).numpy(), rows, np.arange(n_lines) % n_shots, grid, grid)
        slices.append(replace(data, low_gain=abs(rows - grid.matrix[0] // 2) < 2))
        times_s.append(3.0 * np.arange(n_shots) + number)
    measurements = measure([(data, virtual_coils(data, 2, CPU)) for data in slices])
    lines, layout = measurements.lines, StackLayout(np.array(HEIGHTS_MM), 4.0, tuple(times_s))
    if head == "volume":
        tissue = Volume.empty(lines, layout, torch.ones_like(lines.spectrum), in_turn)
        tissue = replace(tissue, voxels=blob_volume(grid, tissue.prior.planes))
        poses = Poses.each_its_own(size * torch.randn(3, 3, 6), Timeline.of(times_s, CPU))
    else:
        tissue = SliceImages.showing(as_image(blob_volume(grid, Planes(-5.0, 5.0, 3))))
        anchors = torch.tensor([[0, 1, 0], [1, 0, 0], [0, 1, 1]])
        poses = Poses(size * torch.randn(3, 2, 3)[torch.arange(3)[:, None], anchors], anchors, 2)
    others = [term.moved(0.05 * torch.randn_like(term.offset())) for term in measurements.multipliers.values()]
    return Model.of(lines, tissue, Sensitivities(noise(3, 3, 5, 2)), poses, *others)
