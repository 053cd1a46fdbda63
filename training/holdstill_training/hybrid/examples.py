"""Simulate a moving scan and solve it as the product would, to get the network's input and its target."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from holdstill.estimation.anchors import SAME_POSE, with_anchors
from holdstill.estimation.fits import transfer
from holdstill.estimation.lone_slice import as_fits, solved
from holdstill.estimation.measurements import measure
from holdstill.estimation.restarts import find_start
from holdstill.model.lines import Lines
from holdstill.model.maths.fourier import refined
from holdstill.model.maths.series import render
from holdstill.model.model import Model
from holdstill.model.outline import shading
from holdstill.model.whitening import virtual_coils
from holdstill.recon.features import describe
from holdstill.simulation.anatomy import Plane
from holdstill.simulation.coils import ReceiveArray
from holdstill.simulation.motion import Motion, draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import Scanner

_POSE_ERROR = 0.03  # mm and deg, as a peripheral shot's pose is usually found


def make_examples(
    plane: Plane, protocol: Protocol, rng: np.random.Generator, array: ReceiveArray | None
) -> list[dict[str, Tensor]]:
    """One example from all the lines, and sometimes a second from which some are withheld."""
    kinds: list[Motion] = ["walk", "walk", "walk", "step", "drift"]
    if protocol.order == "paper":
        kinds = ["step", "step", "step", "step", "walk"]
    poses = draw_poses(kinds[rng.integers(len(kinds))], protocol, rng, rng.choice([2.0, 6.0, 10.0, 10.0, 10.0]))
    scan = Scanner(protocol, rng, array).scan(plane, poses, rng)
    coils = virtual_coils(scan.data, 12, torch.device("cpu"))
    measurements = measure([(scan.data, coils)])

    # Starting near the true poses saves time, and still leaves the errors that fitted coils and poses have.
    distinct, which = np.unique(poses, axis=0, return_inverse=True)
    near = torch.tensor((distinct + _POSE_ERROR * rng.normal(size=distinct.shape))[which.ravel()], dtype=torch.float32)
    fits = as_fits(measurements, find_start(measurements, math.inf, near))
    found = replace(fits.model.poses, values=torch.where(fits.used[..., None], fits.model.poses.values, near))
    model = fits.model.changed(with_anchors(found, range(len(poses)), SAME_POSE))

    coil_images = torch.tensordot(coils.mixing, torch.from_numpy(scan.maps * scan.image / np.float32(coils.unit)), 1)
    examples, whole = [], measurements.lines
    for lines in (whole, *_withheld(whole, protocol, rng)):
        shown = replace(fits, measurements=replace(measurements, lines=lines), used=whole.trains)
        features = describe(own := solved(shown, model).model, transfer(own))
        images = torch.view_as_real(torch.cat([features.image, combined(own, coil_images) * features.factor]))
        stored = {"images": images.half(), "missing": features.missing[0].half()}
        examples.append(stored | {"shots": features.shots[0], "scan": features.scan[0]})
    return examples


def combined(model: Model, coil_images: Tensor) -> Tensor:
    """Complex (slice, phase, read): the images that the model's sensitivities turn into these coil images."""
    sensitivities, matrix = model.sensitivities, model.lines.grid.matrix
    gain = shading(sensitivities.squared(matrix), model.head.values)
    return (render(sensitivities.values, matrix).conj() * refined(coil_images, matrix)).sum(1) / gain.square()


def _withheld(lines: Lines, protocol: Protocol, rng: np.random.Generator) -> list[Lines]:
    """The scan without its periphery, one shot or one side: the network must also predict what it was not shown."""
    shots, n_weak = torch.arange(protocol.n_shots)[None], protocol.n_shots // 3
    if protocol.order == "paper" and rng.random() < 0.85:
        return [lines.only(shots < protocol.n_shots - int(rng.choice([n_weak, n_weak, n_weak, 1])))]
    if rng.random() < 0.1 and protocol.n_shots > 4:
        return [lines.only((shots != int(rng.integers(protocol.n_shots))) | (shots == lines.centre_shots))]
    if rng.random() < 0.1:
        kept = lines.offsets * int(rng.choice([-1, 1])) < rng.uniform(0.12, 0.4) * lines.grid.matrix[0]
        return [lines.where(kept[..., None, None])]
    return []
