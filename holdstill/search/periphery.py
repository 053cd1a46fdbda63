"""Place the shots that hold only the periphery of k-space.

The residual cannot see their poses, since nothing else measures their band. The network predicts that band from
the other shots, and each is matched against the prediction: Eq. 7 of the paper, with the shot left out of f(y, m).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from holdstill.search.correlation import Candidates, back_project, correlate
from holdstill.search.problem import Estimate, View

_REACH = (13.0, 13.0, 13.0)  # from the neighbouring shot's pose, in mm and deg
_STEPS = (0.4, 0.25, 0.33)
_JUMP = 14.0  # log odds against a new pose: about the logarithm of the number of distinct candidates
_MATCH = 3.0  # deviations that show a shot to fit the pose of its neighbour
_NOISE_LIMITED = 6.0
_SURE_MATCH, _SURE_MARGIN = 5.0, 9.0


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
        return self.reliable if self.moved else self.match > _MATCH

    @property
    def reliable(self) -> bool:
        return self.match > _SURE_MATCH and self.margin > _SURE_MARGIN


def place(view: View, predicted: Estimate, placed: list[int], waiting: list[int]) -> dict[int, Placing]:
    """A placing for each waiting shot; `predicted` holds the network's image from the `placed` ones."""
    placings: dict[int, Placing] = {}
    for anchor, shots in groupby(waiting, lambda shot: max((each for each in placed if each < shot), default=None)):
        run = list(shots)
        placings |= _place_run(view, predicted, *((placed[0], run[::-1]) if anchor is None else (anchor, run)))
    return placings


def _place_run(view: View, predicted: Estimate, anchor: int, run: list[int]) -> dict[int, Placing]:
    """Shots that follow one another in time, outward from a placed one."""
    spectra = torch.stack([back_project(view, predicted, [shot]) for shot in run])
    origin, leader = predicted.poses[anchor], predicted.groups[anchor]
    # Most often the head has not moved, and a clear peak right there saves the wide search.
    nearby = Candidates.around(origin, (5, 5, 0.7), _STEPS)
    path = _best_path(correlate(view, predicted.image, spectra, nearby), nearby)
    if all(
        match > 2 * _SURE_MATCH and margin > _SURE_MARGIN and torch.equal(pose, origin) for pose, match, margin in path
    ):
        return {
            shot: Placing(origin, leader, match, margin) for shot, (_, match, margin) in zip(run, path, strict=True)
        }

    wide = Candidates.around(origin, _REACH, _STEPS)
    path, placings = _best_path(correlate(view, predicted.image, spectra, wide), wide), dict[int, Placing]()
    for _, grouped in groupby(range(len(run)), lambda place: path[place][0].tolist()):
        places = list(grouped)
        pose = path[places[0]][0]
        if places[0] or not torch.equal(pose, origin):
            fine = Candidates.around(pose, (0.4, 0.3, 0.35), (0.04, 0.03, 0.05))
            pose = fine.pose(int(correlate(view, predicted.image, spectra[places].sum(0, keepdim=True), fine).argmax()))
            leader = run[places[0]]
        placings |= {
            run[place]: Placing(pose, leader, path[place][1], path[place][2], leader in run) for place in places
        }
    return placings


def _best_path(scores: Tensor, candidates: Candidates) -> list[tuple[Tensor, float, float]]:
    """For each shot a pose, its match and its margin, given that a head mostly stays where it was (Viterbi).

    The path starts at the middle candidate. Shots that share a pose pool their evidence.
    """
    evidence = (scores.clamp(min=0).square() / 2).flatten(1)
    # Above the noise it is the prediction's own error that limits the odds, and that grows with the signal.
    evidence /= (scores.flatten(1).amax(1, keepdim=True) / _NOISE_LIMITED).clamp(min=1)
    past = torch.full_like(evidence[0], -_JUMP)
    past[len(past) // 2] = 0
    totals = []
    for each in evidence:
        totals.append(each + torch.maximum(past, past.max() - _JUMP))
        past = totals[-1]
    future, path = torch.zeros_like(past), []
    for each, total, score in zip(evidence.flip(0), totals[::-1], scores.flip(0), strict=True):
        odds = total + future
        best = int(odds.argmax())
        pose = candidates.pose(best)
        rival = odds.masked_fill(candidates.near(pose, 0.6).flatten(), -torch.inf).max()
        path.append((pose, float(score.flatten()[best]), float(odds[best] - rival)))
        future = torch.maximum(future + each, (future + each).max() - _JUMP)
    return path[::-1]
