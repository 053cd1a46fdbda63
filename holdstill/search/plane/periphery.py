"""Place the shots that hold only the periphery of k-space.

The residual cannot see their poses, since nothing else measures their band. The network predicts that band from
the other shots, and each is matched against the prediction: Eq. 7 of the paper, with the shot left out of f(y, m).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor

from holdstill.model.maths.fourier import power
from holdstill.search.correlation import (
    MATCH,
    REACH,
    STEPS,
    SURE_MARGIN,
    SURE_MATCH,
    Candidates,
    back_project,
    best_path,
    coarseness,
    correlate,
    prediction_weights,
)
from holdstill.search.fit import SliceFit
from holdstill.search.mending import Mender, least_squares, mended
from holdstill.search.plane.start import inherit
from holdstill.search.problem import Estimate, View

_MOST_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Placing:
    """A pose, and the shot whose group it joins. `match` is in deviations, `margin` in log odds over any other peak."""

    pose: Tensor
    leader: int
    match: float
    margin: float
    moved: bool = False

    @property
    def usable(self) -> bool:
        """A wrong pose does more harm than a missing shot, so a new pose must be beyond doubt."""
        return self.reliable if self.moved else self.match > MATCH

    @property
    def reliable(self) -> bool:
        return self.match > SURE_MATCH and self.margin > SURE_MARGIN


def add_periphery(fit: SliceFit, mend: Mender) -> SliceFit:
    """The fit with the unplaced shots in it, band by band, as far as they can be placed."""
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        record, whole = fit.record, fit.problem.view()
        if not (waiting := record.unplaced):
            break
        predicted = mended(fit, mend)
        placings = place(whole, predicted, record.used, waiting)
        # A doubtful shot gets a better prediction once the sure ones are in.
        chosen = [shot for shot in waiting if placings[shot].reliable and rounds_left]
        if not (chosen := chosen or [shot for shot in waiting if placings[shot].usable]):
            break
        poses, groups = predicted.poses.clone(), list(predicted.groups)
        for shot in chosen:
            poses[shot], leader = placings[shot].pose, placings[shot].leader
            sharing = [each for each in chosen if placings[each].leader == leader]
            groups[shot] = leader if leader in record.used else sharing[0]
        reliable = {shot for shot in chosen if placings[shot].reliable}
        sure = (
            record.sure | reliable if record.sure >= set(record.used) else record.sure
        )  # or the prediction is in doubt
        record = replace(record, used=tuple(sorted([*record.used, *chosen])), sure=sure)
        placed = inherit(replace(predicted, poses=poses, groups=tuple(groups)), record.used)
        placed = replace(placed, image=fit.estimate.image, gain_terms=_with_phases(whole.only(chosen), placed))
        fit = least_squares(fit.problem, placed, record)
        if not reliable:
            break
    return fit


def _with_phases(view: View, predicted: Estimate) -> Tensor:
    """The gain terms, with this view's trains turned toward their prediction, as far as the others' phases allow."""
    expected = view.gains(predicted) * view.operator(predicted)(predicted.image)
    products = (expected.conj() * view.data * prediction_weights(view)).sum(1)
    overlap, chance = view.by_shot(products), view.by_shot(power(products)) / 2
    information, terms = power(overlap) / chance.clamp(min=1e-20), predicted.gain_terms.clone()
    variance = view.gain_model.least_spreads[-1].square() + terms[-view.n_shots :].square().mean()
    terms[-view.n_shots :] += overlap.angle() * information / (information + 1 / variance)
    return terms


def place(view: View, predicted: Estimate, placed: Sequence[int], waiting: list[int]) -> dict[int, Placing]:
    """A placing for each waiting shot; `predicted` holds the network's image from the `placed` ones."""
    placings: dict[int, Placing] = {}
    for anchor, shots in groupby(waiting, lambda shot: max((each for each in placed if each < shot), default=None)):
        run = list(shots)
        placings |= _place_run(view, predicted, *((placed[0], run[::-1]) if anchor is None else (anchor, run)))
    return placings


def _place_run(view: View, predicted: Estimate, anchor: int, run: list[int]) -> dict[int, Placing]:
    """Shots that follow one another in time, outward from a placed one."""
    spectra = torch.stack([back_project(view, predicted, [shot]) for shot in run])
    origin, leader, scale = predicted.poses[anchor], predicted.groups[anchor], coarseness(view.grid)
    # Most often the head has not moved, and a clear peak right there saves the wide search.
    nearby = Candidates.around(origin, (5, 5, 0.7 * scale), STEPS, scale)
    path = best_path(correlate(view, predicted.image, spectra, nearby), nearby)
    if all(
        match > 2 * SURE_MATCH and margin > SURE_MARGIN and torch.equal(pose, origin) for pose, match, margin in path
    ):
        return {
            shot: Placing(origin, leader, match, margin) for shot, (_, match, margin) in zip(run, path, strict=True)
        }

    wide = Candidates.around(origin, REACH, STEPS, scale)
    path, placings = best_path(correlate(view, predicted.image, spectra, wide), wide), dict[int, Placing]()
    for _, grouped in groupby(range(len(run)), lambda place: path[place][0].tolist()):
        places = list(grouped)
        pose = path[places[0]][0]
        if places[0] or not torch.equal(pose, origin):
            fine = Candidates.around(pose, (0.4 * scale, 0.3 * scale, 0.35 * scale), (0.04, 0.03, 0.05), scale)
            pose = fine.pose(int(correlate(view, predicted.image, spectra[places].sum(0, keepdim=True), fine).argmax()))
            leader = run[places[0]]
        placings |= {
            run[place]: Placing(pose, leader, path[place][1], path[place][2], leader in run) for place in places
        }
    return placings
