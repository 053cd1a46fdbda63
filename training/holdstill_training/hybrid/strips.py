"""Random strips and mirror images of stored examples. A strip keeps the whole phase axis, along which ghosts lie."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from holdstill.data import MOST_SHOTS, Grid
from holdstill.model.maths.fourier import blur, phasor
from holdstill.recon.networks.context import Context
from holdstill.recon.networks.hybrid import with_filters
from holdstill_training.hybrid.crops import rebinning

_ROUGH_SHARE = 0.2
_SHADING_MM, _CELL_PIXELS, _TISSUE = 16.0, 4, 0.15  # a Gaussian width, where it is applied, and what it averages


def draw_strip(example: dict[str, Tensor], width: int, rng: np.random.Generator) -> dict[str, Tensor]:
    """The network's arguments and its target, for a strip through the head."""
    images, missing = torch.view_as_complex(example["images"].float()), example["missing"].float()
    in_stack = "context_scan" in example
    if "tilt" in example and rng.random() < _ROUGH_SHARE:
        images = images + images[1] * (phasor(_rough_phase_rad(images[1].abs(), rng)) - 1)
    tissue = (images[1, ::4].real > 0.25).sum(0).double() + 1e-6
    centre = int(rng.choice(len(tissue), p=(tissue / tissue.sum()).numpy()))
    columns = (torch.arange(width) + centre - width // 2) % len(tissue)
    shading = _shading(images[1].abs(), example["scan"][1:3].exp().numpy())[:, columns]
    images = torch.cat([with_filters(images[0], missing), images[1:]])[..., columns]
    context = Context.alone(images[0].real)
    if in_stack:
        pictures, places, rows, doubt, sizes = (example[f"context_{name}"] for name in Context._fields)
        pictures, places, rows = (each[..., columns].float() for each in (pictures, places, rows))
        context = Context(pictures, places, rows, doubt.float(), sizes.float())
    tilt = example.get("tilt", torch.ones(len(missing), 1))

    flip_phase, flip_read, conjugate, flip_stack = (bool(coin) for coin in rng.integers(2, size=4))
    # Conjugation mirrors k-space through its centre.
    signs = [-1 if flipped != conjugate else 1 for flipped in (flip_phase, flip_read)]
    axes = [axis for axis, flipped in ((-2, flip_phase), (-1, flip_read)) if flipped]
    images = images.flip(axes).conj().resolve_conj() if conjugate else images.flip(axes)
    shots, scan = example["shots"].clone(), example["scan"].clone()
    shots[:, :3] *= torch.tensor([-1 if flip_read else 1, -1 if flip_phase else 1, signs[0] * signs[1]])
    scan[-1] *= signs[0]
    order = (signs[0] * (torch.arange(len(missing)) - len(missing) // 2) + len(missing) // 2) % len(missing)
    along_read = rebinning(missing.shape[1], width, signs[1]).T
    if in_stack:
        pictures, rows = context.pictures.flip(axes), context.rows[:, order].flip([-1] * flip_read)
        pictures[[3, 5]] *= -1 if conjugate else 1
        context = Context(pictures, context.places.flip(axes), rows, context.doubt[order] @ along_read, context.scan)
        context = _upside_down(context) if flip_stack else context
    return {f"context_{name}": value for name, value in context._asdict().items()} | {
        "images": images[:3],
        "target": images[3],
        "missing": missing[order] @ along_read,
        "shots": torch.nn.functional.pad(shots, (0, 0, 0, MOST_SHOTS - len(shots))),
        "scan": scan,
        "tilt": tilt[order],
        "shading": shading.flip(axes),
    }


def _shading(magnitude: Tensor, pixel_mm: np.ndarray) -> Tensor:
    """(phase, read): how bright tissue is around each pixel. Far from any it is one, as for the usual tissue."""
    inside = (magnitude > _TISSUE).float()
    cells = avg_pool2d(torch.stack([magnitude * inside, inside]), _CELL_PIXELS, ceil_mode=True).numpy()
    sums, shares = ndimage.gaussian_filter(cells, (0, *(_SHADING_MM / _CELL_PIXELS / pixel_mm)), mode="constant") + 0.01
    return interpolate(torch.from_numpy(sums / shares)[None, None], magnitude.shape, mode="bilinear")[0, 0]


def _upside_down(context: Context) -> Context:
    pictures, places, rows = context.pictures[[2, 1, 0, 3, 4, 5, 6]], context.places.clone(), context.rows.clone()
    for signed in (pictures[6], places[0], rows[0]):
        signed.neg_()
    return Context(pictures, places, rows, context.doubt, context.scan[[0, 1, 3, 2]])


def _rough_phase_rad(magnitude: Tensor, rng: np.random.Generator) -> Tensor:
    """Fat and flow give real scans a phase that is not smooth, and the simulated stacks have none."""
    size = len(magnitude), magnitude.shape[1]
    field = blur(torch.from_numpy(rng.standard_normal(size, np.float32)), Grid(size, size), rng.uniform(1, 5))
    return rng.uniform(0, 0.15) * field / field.std() + rng.normal() * 0.1 * magnitude.clamp(max=2).square()
