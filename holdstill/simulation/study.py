"""A simulated scan of unrelated planes, which all move alike and in-plane."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.layout import check_limit
from holdstill.raw.scan import RawScan
from holdstill.simulation.anatomy import Volume, phantom_plane
from holdstill.simulation.coils import ReceiveArray
from holdstill.simulation.motion import Motion, draw_poses
from holdstill.simulation.phantom import Contrast
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.recording import record
from holdstill.simulation.scanner import Scanner
from holdstill.spelling import counted


def simulate_scan(
    protocol: Protocol,
    n_slices: int,
    motion: Motion,
    limit: float,
    seed: int,
    image: Path | None = None,
    array: ReceiveArray | None = None,
    contrast: Contrast = "flair",
) -> tuple[RawScan, np.ndarray, np.ndarray]:
    """The scan, the poses (shot, 3) that all its slices share, and the true images (slice, phase, read)."""
    protocol.check_size()
    check_limit("the number of images", n_slices)
    rng = np.random.default_rng(seed)
    poses, places = draw_poses(motion, protocol, rng, limit), (np.arange(n_slices) + 0.5) / n_slices
    if image is None:
        planes = (phantom_plane(rng, 1.1 * place - 0.55, contrast) for place in places)
    else:
        volume = Volume.load(image)
        if n_slices > len(volume.planes):
            raise InputError(
                f"{image} has {counted(len(volume.planes), 'plane')} through the head, too few for {n_slices} slices"
            )
        planes = (volume.plane(index) for index in volume.planes[(places * len(volume.planes)).astype(int)])
    scanner, slices, truths = Scanner(protocol, rng, array), [], []
    for plane in planes:
        scanned = scanner.scan(plane, poses, rng)
        slices.append(scanned.data)
        truths.append(scanned.truth)
    return record(slices, protocol, scanner.noise.scan(rng)), poses, np.array(truths)
