"""Simulate a moving scan and solve it as the product would, to get the network's input and its target."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from holdstill.model.maths.series import render
from holdstill.model.whitening import virtual_coils
from holdstill.search.features import describe
from holdstill.search.joint import converge, first_guess, fit_image, seen_from
from holdstill.search.prior import shading
from holdstill.search.problem import Problem, View
from holdstill.simulation.anatomy import Plane
from holdstill.simulation.motion import Motion, draw_poses
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.scanner import ReceiveArray, Scanner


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
    problem = Problem(scan.data, coils)

    # Starting near the true poses saves the search, and still leaves the errors that fitted maps and poses have.
    groups = tuple(next(first for first, other in enumerate(poses) if (other == pose).all()) for pose in poses)
    start = torch.tensor((poses + rng.normal(size=poses.shape) * 0.03)[list(groups)], dtype=torch.float32)
    view = problem.view(8.0)
    estimate = replace(first_guess(view), poses=start, groups=groups)
    estimate, _ = fit_image(view, estimate, 6)
    estimate = converge(view, estimate, tolerance=0, most_steps=3, n_iterations=12, anneal=True)
    view = problem.view(4.0)
    estimate = converge(view, fit_image(view, estimate, 6)[0], tolerance=0, most_steps=2, n_iterations=18)
    unseen = ~torch.isin(torch.tensor(groups), torch.tensor(groups)[view.shots])
    estimate = seen_from(problem.centre_shot, view, estimate)
    estimate = replace(estimate, poses=torch.where(unseen[:, None], start, estimate.poses))

    coil_images = torch.tensordot(coils.mixing, torch.from_numpy(scan.maps * scan.image / np.float32(coils.unit)), 1)
    combined = (render(estimate.maps, problem.grid.matrix).conj() * coil_images).sum(0)
    examples = []
    for view in (problem.view(), *_withheld(problem, protocol, rng)):
        solved, transfer = fit_image(view, estimate, 9)
        features = describe(view, solved, transfer)
        target = combined / shading(solved).square() * features.factor
        images = torch.view_as_real(torch.stack([features.image, target])).half()
        examples.append(
            {"images": images, "missing": features.missing.half(), "shots": features.shots, "scan": features.scan}
        )
    return examples


def _withheld(problem: Problem, protocol: Protocol, rng: np.random.Generator) -> list[View]:
    """The scan without its periphery, one shot or one side: the network must also predict what it was not shown."""
    view, shots = problem.view(), list(range(protocol.n_shots))
    n_weak = protocol.n_shots // 3
    if protocol.order == "paper" and rng.random() < 0.85:
        return [view.only(shots[: -rng.choice([n_weak, n_weak, n_weak, 1])])]
    if rng.random() < 0.1 and protocol.n_shots > 4:
        return [view.only(sorted({problem.centre_shot, *rng.permutation(shots)[1:].tolist()}))]
    if rng.random() < 0.1:
        kept = view.offsets * int(rng.choice([-1, 1])) < rng.uniform(0.12, 0.4) * problem.grid.matrix[0]
        return [replace(view, measured=view.measured * kept[:, None, None])]
    return []
