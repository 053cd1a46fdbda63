"""Random crops and mirror images of stored examples."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from holdstill.data import MOST_SHOTS
from holdstill.model.maths.fourier import centred
from holdstill.recon.networks.hybrid import with_filters


def draw_crop(example: dict[str, Tensor], shape: tuple[int, int], rng: np.random.Generator) -> dict[str, Tensor]:
    """The network's arguments and its target, for a patch whose centre is in the head."""
    images = torch.view_as_complex(example["images"].float())
    missing, shots, scan = example["missing"].float(), example["shots"].clone(), example["scan"].clone()
    tissue = torch.nonzero(images[1, ::4, ::4].real > 0.25) * 4
    centre = tissue[rng.integers(len(tissue))] if len(tissue) else torch.tensor(missing.shape) // 2
    rows, columns = (
        (torch.arange(size) + at - size // 2) % n for size, at, n in zip(shape, centre, missing.shape, strict=True)
    )
    images = torch.cat([with_filters(images[0], missing), images[1:]])[:, rows[:, None], columns]

    flip_phase, flip_read, conjugate = (bool(coin) for coin in rng.integers(2, size=3))
    images = images.flip([dim for dim, flipped in ((1, flip_phase), (2, flip_read)) if flipped])
    images = images.conj().resolve_conj() if conjugate else images
    # Conjugation mirrors k-space through its centre.
    signs = [-1 if flipped != conjugate else 1 for flipped in (flip_phase, flip_read)]
    shots[:, :3] *= torch.tensor([-1 if flip_read else 1, -1 if flip_phase else 1, signs[0] * signs[1]])
    scan[-1] *= signs[0]
    along_phase, along_read = (
        rebinning(n, size, sign) for n, size, sign in zip(missing.shape, shape, signs, strict=True)
    )
    return {
        "images": images[:3],
        "target": images[3],
        "missing": along_phase @ missing @ along_read.T,
        "shots": torch.nn.functional.pad(shots, (0, 0, 0, MOST_SHOTS - len(shots))),
        "scan": scan,
    }


def rebinning(n: int, size: int, sign: int) -> Tensor:
    """(size, n): averages the frequencies of an axis of n pixels onto those of a crop, mirrored if `sign` is -1."""
    device = torch.device("cpu")
    gaps = (sign * centred(size, device)[:, None] / size - centred(n, device) / n + 0.5) % 1 - 0.5
    weights = (1 - gaps.abs() * min(1.5 * size, n)).clamp(min=0)
    return weights / weights.sum(1, keepdim=True)
