"""Fit a calibration's weights to some cases."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor

from holdstill.quality.estimate import Sums, Weights, as_vector
from holdstill.quality.evidence import KINDS
from holdstill_training.calibration.cases import Case

# What is usual. It holds the weights of evidence that few cases have, and keeps any from vanishing: other scans may
# show a fault by that alone.
_USUAL_STILL = {"noise": 1.0, "amplified noise": 0.3, "signal": 5e-5, "detail": 1e-3}
_USUAL = {
    **{"noise": 0.2, "amplified noise": 0.3, "signal": 3e-5, "detail": 5e-4, "gaps": 0.4, "denoised": 0.3},
    **{"changed": 0.001, "changed in detail": 0.08, "changed, unexplained": 0.05},
    **{"changed in bands": 0.4, "changed beyond reach": 0.1},
    **{"taken out, coarse": 0.01, "taken out, fine": 0.02, "unlike the volume": 0.3, "unseen": 0.03, "left out": 0.02},
    **{"unseen by all": 35.0, "spin history": 0.02, "missed inversion": 0.1, "moving cut": 0.1},
    **{"loose poses": 0.5, "inside trains": 0.05, "smear": 0.5, "unexplained in the stack": 0.15},
    **{"unexplained, centre": 0.3, "unexplained, coarse": 0.4, "unexplained, fine": 0.4, "beyond the tolerance": 1.5},
}
_RESIDUALS = [kind for kind in KINDS if kind.startswith("unexplained")]
_OF_USUAL = 1.0  # in slices: what a weight's being e times its usual value costs
# Measured k-space of a still head leaves 3 to 5 % unexplained without harm, and no simulated scan does.
_OF_USUAL_RESIDUAL = 20.0
_CAUTION = 0.35  # the share by which an estimate that is too low costs more, and one that is too high less
_OF_CELLS = 0.3  # the map's weight in the loss, against the slice's figure
_MOST_ERROR = 0.5  # errors beyond this are all alike: no image with them passes
_OF_BLENDING = 10.0  # a tenth of a decibel lost in blending costs as much as an estimate that is off by 2 dB


def fit_sums(cases: Sequence[Case]) -> Sums:
    """First ARC's share, and then the error of the images that are mixed with it."""
    evidence, errors = (
        torch.tensor(np.array([getattr(each, name) for each in cases])) for name in ("evidence", "errors")
    )
    evidence, changed = evidence.double(), list(KINDS).index("changed")

    def shares(weights: Tensor) -> Tensor:
        return (evidence @ weights / evidence[:, changed].clamp(min=1e-12)).clamp(max=1)

    # ARC shares most of the correction's errors, but none that comes from a model that does not fit.
    of_misfit = {*_RESIDUALS, "beyond the tolerance"}
    usual = {kind: (1.5 if kind in of_misfit else 0.3) * weight for kind, weight in _USUAL.items()}
    del usual["changed"]
    own = _fitted(usual, lambda weights: _OF_BLENDING * _blended(errors, shares(weights)).log().sum())

    arc_shares = shares(torch.tensor(as_vector(own)))
    counts = torch.tensor([len(each.cells) for each in cases])
    cells = torch.tensor(np.concatenate([each.cells for each in cases])).double()
    in_cells = _blended(cells[:, -3:], arc_shares.repeat_interleave(counts)).clamp(min=0)

    def loss(weights: Tensor) -> Tensor:
        # A cell has too few pixels for its error to be a figure, so this is their likelihood, made robust.
        variances = cells[:, :-3] @ weights
        of_cells = (variances.log() + 3 * (1 + in_cells / variances / 2).log()) / counts.repeat_interleave(counts)
        return _mismatch(evidence @ weights, _blended(errors, arc_shares)) + _OF_CELLS * of_cells.sum()

    still = _fitted(_USUAL_STILL, lambda weights: _mismatch(evidence @ weights, errors[:, 3], caution=0))
    return Sums(shown=_fitted(_USUAL, loss), still=still, own=own)


def describe(cases: Sequence[Case], sums: Sums) -> str:
    """How well the estimate follows the true error, in slices and in cells."""
    ratios, ranks, shown = [], [], as_vector(sums.shown)
    for case in cases:
        share = min(case.evidence @ as_vector(sums.own) / max(case.evidence[list(KINDS).index("changed")], 1e-12), 1)
        true, in_cells = (
            _blended(torch.tensor(each), torch.tensor(share)).numpy() for each in (case.errors, case.cells[:, -3:])
        )
        ratios.append(np.sqrt(min(float(true), _MOST_ERROR**2) / min(case.evidence @ shown, _MOST_ERROR**2)))
        if len(in_cells) > 2:
            ranks.append(spearmanr(in_cells, case.cells[:, :-3] @ shown).statistic)
    low, median, high = np.quantile(ratios, [0.05, 0.5, 0.95])
    return (
        f"{len(cases)} slices: the true error is {median:.2f} times the estimate ({low:.2f} to {high:.2f} from the 5th "
        f"to the 95th centile), and the map's rank correlation is {np.nanmedian(ranks):.2f}"
    )


def _blended(errors: Tensor, shares: Tensor) -> Tensor:
    """The error's energy with this share of ARC, for `Case.errors` (..., 3 or more)."""
    return (1 - shares) ** 2 * errors[..., 0] + shares**2 * errors[..., 1] + 2 * shares * (1 - shares) * errors[..., 2]


def _mismatch(estimated: Tensor, true: Tensor, caution: float = _CAUTION) -> Tensor:
    estimated = estimated + 1e-12
    logs = (true / (true + _MOST_ERROR**2) * (estimated + _MOST_ERROR**2) / estimated).log()
    return ((logs.square() + 0.25).sqrt() + caution * logs).sum()


@torch.enable_grad()
def _fitted(usual: Weights, loss: Callable[[Tensor], Tensor]) -> Weights:
    start = torch.tensor(as_vector(usual))
    logs = torch.zeros_like(start, requires_grad=True)
    costs = start.new_tensor([_OF_USUAL_RESIDUAL if kind in _RESIDUALS else _OF_USUAL for kind in KINDS])
    optimiser = torch.optim.LBFGS([logs], max_iter=200, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimiser.zero_grad()
        total = loss(start * logs.exp()) + costs @ logs.square()
        total.backward()
        return total

    optimiser.step(objective)
    found = zip(KINDS, (start * logs.exp()).tolist(), strict=True)
    return {kind: float(f"{weight:.3g}") for kind, weight in found if weight}
