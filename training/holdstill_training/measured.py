"""An image and coil sensitivities from measured k-space without motion, as the paper makes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import BSpline

from holdstill.data import Grid, SliceData
from holdstill.model.maths.fourier import blur, resize, root_sum_of_squares, to_image
from holdstill.recon.paper import Scaled
from holdstill.simulation.anatomy import Plane

_N_SPLINES = 14
_MAP_MATRIX = 64  # maps are smooth, so ESPIRiT runs on the middle of k-space
_STIFFNESS = 0.02


@dataclass(frozen=True, eq=False)
class MeasuredArray:
    """A real coil's sensitivities, as cubic B-splines with `coefficients` (coil, phase term, read term)."""

    coefficients: np.ndarray
    fov_mm: tuple[float, float]

    @property
    def n_coils(self) -> int:
        return len(self.coefficients)

    def __call__(self, phase_mm: np.ndarray, read_mm: np.ndarray) -> np.ndarray:
        along_phase, along_read = (
            _splines(axis / fov) for axis, fov in zip((phase_mm, read_mm), self.fov_mm, strict=True)
        )
        maps = along_phase @ self.coefficients @ along_read.T
        return (maps / np.maximum(np.linalg.norm(maps, axis=0), 1e-6)).astype(np.complex64)


def separate(data: SliceData) -> tuple[Plane, MeasuredArray]:
    """ARC, the root sum of squares, and ESPIRiT maps extended to the edge."""
    import sigpy.mri  # slow to load, and only measured data need it

    kspace = Scaled.of(data, torch.device("cpu")).kspace
    pixels = root_sum_of_squares(to_image(kspace)).numpy()
    centre = resize(kspace, (_MAP_MATRIX,) * 2)
    maps = sigpy.mri.app.EspiritCalib(
        centre.numpy(), calib_width=20, kernel_width=5, max_iter=20, show_pbar=False
    ).run()
    # ESPIRiT takes its phase from the first coil, where it may wind. That of the coil images is smooth.
    images = blur(to_image(centre), Grid((_MAP_MATRIX,) * 2, data.grid.fov_mm), 4.0).numpy()
    combined = (maps.conj() * images).sum(0)
    inside = abs(combined) > 0.1 * np.percentile(abs(combined), 99)
    coefficients = _fit_splines(maps * np.exp(1j * np.angle(combined)), inside)
    return Plane(pixels / np.percentile(pixels, 99), data.grid.pixel_mm), MeasuredArray(coefficients, data.grid.fov_mm)


def _splines(places: np.ndarray) -> np.ndarray:
    """(place, term), for places in fields of view from the centre."""
    knots = (np.arange(_N_SPLINES + 4) - 3) / (_N_SPLINES - 3) - 0.5
    return BSpline.design_matrix(np.clip(places, -0.5, 0.5), knots, 3, extrapolate=True).toarray()


def _fit_splines(maps: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Least squares inside the head; outside it, a penalty on bending carries the maps on."""
    basis = _splines((np.arange(_MAP_MATRIX) - _MAP_MATRIX // 2) / _MAP_MATRIX)
    design, identity = np.kron(basis, basis)[inside.ravel()], np.eye(_N_SPLINES)
    bending = sum(
        weight * np.diff(identity, order).dot(np.diff(identity, order).T) for order, weight in ((2, 1), (1, 0.1))
    )
    normal = design.T @ design + _STIFFNESS * (np.kron(bending, identity) + np.kron(identity, bending))
    return np.linalg.solve(normal + 1e-9 * np.eye(len(normal)), design.T @ maps[:, inside].T).T.reshape(
        -1, _N_SPLINES, _N_SPLINES
    )
