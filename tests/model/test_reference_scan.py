"""The prior that a separate reference scan puts on the sensitivities."""

from dataclasses import replace

import pytest
import torch

from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.model.error import EXACT
from holdstill.model.maths.series import render
from holdstill.model.terms.reference_scan import ReferenceScan
from tests.model.heads import small_model


@pytest.mark.parametrize("about_a_mean", [False, True])
def test_without_data_the_coils_take_the_reference_scans_ratio(about_a_mean):
    model, ratio = small_model(), 0.5 + 0.5j
    coils = torch.tensor([1, ratio])[None, :, None, None].expand(3, 2, 16, 16)
    flat = torch.zeros_like(model.sensitivities.values)
    flat[:, 1, 2] = 1
    term = replace(model.sensitivities, values=flat, reference=ReferenceScan(coils, torch.full((3, 16, 16), 1e4)))
    lines = replace(model.lines, doubt=model.lines.doubt + 1e9)
    model = model.changed(term.as_mean() if about_a_mean else term, lines=lines)
    found = render(NormalEquations(model, EXACT, [term.name]).step(30).sensitivities.values, (16, 16))
    assert (found[:, 1] - ratio * found[:, 0]).abs().max() < 0.01
    assert (found.abs().mean() > 0.3) == about_a_mean  # what the coils have in common is left to the mean
