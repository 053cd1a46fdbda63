"""Scores of an image and of poses against their truth."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage

from holdstill.simulation.scanner import SimulatedSlice
from holdstill_training.losses import ssim

_WEAK = 0.25  # a shot is weak if none of its lines is within this share of k-space's half width


def image_scores(image: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """SSIM, PSNR and MSE inside the head, with the truth's brightest pixel as 1 and one fitted gain."""
    truth = truth.astype(float) / truth.max()
    head = ndimage.binary_fill_holes(ndimage.binary_closing(truth > 0.08 * np.percentile(truth, 99), iterations=2))
    image = image.astype(float)
    image *= (image * truth)[head].sum() / max(np.square(image[head]).sum(), np.finfo(float).tiny)
    similarity = ssim(torch.from_numpy(image)[None], torch.from_numpy(truth)[None], 1.0)[0].numpy()
    error = float(np.square(image - truth)[head].mean())
    return {
        "ssim": float(similarity[head[3:-3, 3:-3]].mean()),
        "psnr_db": -10 * float(np.log10(error + 1e-20)),
        "mse": error,
    }


def pose_errors(poses: np.ndarray | None, scan: SimulatedSlice) -> dict[str, list[float]]:
    """Each shot's largest error in mm or deg, for strong and for weak shots."""
    if poses is None:
        return {"strong_errors": [], "weak_errors": []}
    half = scan.data.grid.matrix[0] // 2
    weak = np.array(
        [abs(scan.data.rows[scan.data.shots == shot] - half).min() > _WEAK * half for shot in range(len(poses))]
    )
    errors = abs(poses - scan.poses).max(1)
    return {"strong_errors": errors[~weak].tolist(), "weak_errors": errors[weak].tolist()}
