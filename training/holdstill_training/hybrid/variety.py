"""Random protocols and heads, so that one set of weights serves many scanners."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from holdstill.data import Grid
from holdstill.simulation.anatomy import Plane, Volume
from holdstill.simulation.phantom import add_ball
from holdstill.simulation.protocol import Order, Protocol


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_protocol(rng: np.random.Generator, largest_matrix: int, *, stack: bool = False) -> Protocol:
    """Some are like the paper's; the others range over clinical practice. A stack has fewer coils, to save time."""
    order: Order
    if rng.random() < (0.18 if stack else 0.5):
        order, n_coils, acceleration, n_shots = (
            "paper",
            int(rng.integers(20, 33 if stack else 49)),
            rng.choice([2, 3, 3, 3, 4]),
            6,
        )
        fov_mm, pixel_mm = (rng.uniform(230, 270),) * 2, (rng.uniform(0.9, 1.1),) * 2
        noise_fraction, echo_decay = rng.uniform(0.015, 0.08), rng.choice([0, 0, rng.uniform(0, 0.8)])
    else:
        orders: list[Order] = ["interleaved", "centric", "random", "paper"]
        order, n_coils = orders[max(int(rng.integers(16)) - 12, 0)], round(log_uniform(rng, 7, 32))
        acceleration, n_shots = (
            min(rng.choice([1, 2, 2, 2, 3, 4]), 1 + n_coils // 6),
            round(log_uniform(rng, 4, 14 if stack else 18)),
        )
        fov_mm, size_mm = (
            (rng.uniform(185, 240), rng.uniform(220, 256)),
            rng.choice([0.72, 0.8, 0.9, 0.9, 1.0, 1.1, 1.8]),
        )
        pixel_mm = size_mm * rng.uniform(0.95, 1.25), size_mm * rng.uniform(0.95, 1.05)
        noise_fraction = log_uniform(rng, 0.001, 0.02 if stack else 0.04)
        echo_decay = rng.uniform(0, 1.6) * (order == "interleaved") * (rng.random() < 0.8)
    if not stack and rng.random() < 0.1:  # with coarse pixels, the outer band holds much of the anatomy
        pixel_mm, n_shots, acceleration = (rng.uniform(2.2, 4.1),) * 2, min(n_shots, 8), min(acceleration, 2)
    n_rows, n_columns = (
        min(16 * round(fov / pixel / 16), largest_matrix) for fov, pixel in zip(fov_mm, pixel_mm, strict=True)
    )
    return Protocol(
        Grid((n_rows, n_columns), fov_mm),
        int(n_coils),
        int(acceleration),
        int(rng.integers(20, 40)) // (2 if pixel_mm[1] > 2 else 1),
        int(n_shots),
        order,
        float(noise_fraction),
        float(echo_decay),
        float(rng.normal() * 0.1 * (rng.random() < 0.3)),
    )


def vary(plane: Plane, rng: np.random.Generator) -> Plane:
    """The plane as another person, contrast or scanner might have given it."""
    pixels = _with_another_contrast(plane.pixels, rng)
    y_mm, x_mm = (index * size for index, size in zip(np.indices(pixels.shape), plane.pixel_mm, strict=True))
    tissue = np.flatnonzero(pixels > 0.15)
    # Small spots that no anatomy predicts teach the network to keep what the data show.
    for place in rng.choice(tissue, rng.integers(0, 9)) if len(tissue) else ():
        radii = np.hypot(*((axis - axis.flat[place]) / rng.uniform(0.6, 3) for axis in (y_mm, x_mm)))
        spot = np.exp(-(np.minimum(radii, 4) ** rng.uniform(2, 6)))
        pixels = np.maximum(pixels + rng.uniform(-0.4, 0.6) * spot, 0)
    if rng.random() < 0.2:  # fat and flow give real scans a phase that is not smooth
        rough = ndimage.gaussian_filter(rng.normal(size=pixels.shape), rng.uniform(1, 8))
        phase_rad = rng.uniform(0, 0.3) * rough / rough.std() + rng.normal() * 0.3 * np.minimum(pixels, 1.5) ** 2
        pixels = pixels * np.exp(1j * phase_rad)
    zoom = rng.uniform(0.86, 1.08)
    pixel_mm = plane.pixel_mm[0] * zoom, plane.pixel_mm[1] * zoom * rng.uniform(0.95, 1.05)
    return Plane(ndimage.rotate(pixels, rng.normal() * 6, reshape=False), pixel_mm)


def vary_head(head: Volume, rng: np.random.Generator) -> Volume:
    """As `vary`. An image with thick slices or large pixels is shrunk, which brings its detail nearer a real head's."""
    voxels = _with_another_contrast(head.voxels[:: rng.choice([-1, 1])], rng).astype(np.float32)
    zoom = rng.uniform(0.88, 1.06) * (rng.uniform(0.8, 1) if max(head.voxel_mm[:2]) > 1.1 else 1)
    zooms = zoom * np.array([rng.uniform(0.95, 1.05), 1, rng.uniform(0.7, 1.05) if head.voxel_mm[2] > 2 else 1])
    right_mm, anterior_mm, superior_mm = (zooms * head.voxel_mm).tolist()
    axes_mm = [np.arange(n) * size for n, size in zip(voxels.shape, (right_mm, anterior_mm, superior_mm), strict=True)]
    tissue = np.flatnonzero(voxels > 0.15)
    for place in rng.choice(tissue, rng.integers(20, 250)) if len(tissue) else ():
        indices = np.unravel_index(place, voxels.shape)
        centre_mm = np.array([axis[index] for axis, index in zip(axes_mm, indices, strict=True)])
        height = max(rng.choice([-1, 1]) * log_uniform(rng, 0.04, 0.6), -float(voxels.flat[place]))
        add_ball(voxels, axes_mm, centre_mm, rng.uniform(0.7, 3), height, edge_mm=1.5 * anterior_mm)
    return Volume(voxels.clip(min=0), (right_mm, anterior_mm, superior_mm), head.planes)


def _with_another_contrast(pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    pixels = np.maximum(pixels, 0) ** rng.uniform(0.8, 1.3)
    if rng.random() < 0.25:  # tissues trade places, and air stays dark
        return np.interp(pixels, [0, 0.1, 0.3, 0.55, 0.8, 1.5], [0, 0.1, *rng.uniform(0.2, 1.1, 4)])
    return pixels
