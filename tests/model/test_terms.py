"""One battery for every term. A term in `MULTIPLIERS` joins it by itself."""

from dataclasses import dataclass, replace
from itertools import product

import pytest
import torch

from holdstill.estimation.gauss_newton import NormalEquations
from holdstill.estimation.history import with_drift, with_history
from holdstill.estimation.jacobian import Jacobian
from holdstill.model.error import EXACT, FITTED
from holdstill.model.model import MULTIPLIERS
from holdstill.model.term import Block, Derivative, Slot, Term, Weights
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.spin_history import SpinHistory
from holdstill.model.terms.volume import Volume
from tests.model.heads import small_model


@dataclass(frozen=True, eq=False)
class Ramp(Term):
    """A phase along the read axis for each anchor, so that the slot of the image multiplier is always tested."""

    name = "ramp"

    def _phases(self, values, lines):
        return 1j * values[..., None, None] * torch.fft.fftfreq(lines.grid.matrix[1], device=lines.device)

    def image_multiplier(self, lines, anchors):
        return self._phases(self.values, lines).exp()

    def derivative(self, signal):
        unit = self._phases(torch.ones_like(self.values), signal.lines)
        return Derivative(
            Slot.IMAGE_MULTIPLIER,
            lambda change: change[..., None, None] * unit,
            lambda images: (images * unit.conj()).real.sum((2, 3)),
            lambda _: (),
        )

    def block(self, lines, curvature):
        return Block(torch.clone, torch.clone)


NAMES = ["head", "poses", "sensitivities", *(kind.name for kind in MULTIPLIERS), Ramp.name]
OF_A_STACK = [("volume", kind.name) for kind in (SpinHistory, Fluid, Drift)]
pytestmark = pytest.mark.parametrize(("head", "name"), [*product(["volume", "slice images"], NAMES), *OF_A_STACK])


@pytest.fixture(autouse=True)
def every_line_moves(monkeypatch):
    monkeypatch.setattr("holdstill.model.maths.line_warp._NEGLIGIBLE_RAD", -1)


@pytest.fixture(params=["plain", "with a ramp"])
def model(request, head, name):
    model = small_model(head)
    if (head, name) in OF_A_STACK:
        model = with_drift(drifting(model)) if name == Drift.name else with_history(model)
    if request.param == "with a ramp" or name == Ramp.name:
        model = model.changed(Ramp(0.3 * torch.randn(3, model.poses.n_anchors)))
    return model.renewed()


def drifting(model):
    """By a steady move, which has a velocity everywhere."""
    timeline = model.poses.timeline
    poses = timeline.times_s[:, None] * torch.tensor([1.0, -0.7, 0.5, 0.6, -0.4, 0.8])
    return model.changed(replace(model.poses, values=timeline.by_slice(poses, model.poses.values.shape)))


def dot(left, right):
    return float((left.conj() * right).real.sum())


def linearised(model, name, change):
    return Jacobian(model, [name])(model.terms[name].share_out(change, model.ranges))


def test_the_adjoint(model, name):
    term, data = model.terms[name], torch.randn_like(model.lines.data)
    change = torch.randn_like(term.offset())
    forward, back = linearised(model, name, change), term.collect(Jacobian(model, [name]).adjoint(data))
    assert (forward.shape, back.shape) == (data.shape, change.shape)
    assert abs(dot(forward, data) - dot(change, back)) < 1e-5 * forward.norm() * data.norm()


def test_the_derivative_against_finite_differences(model, name):
    term = model.terms[name]
    change = 0.02 * torch.randn_like(term.offset())
    ahead, behind = (model.changed(term.moved(way * change)).prediction for way in (1, -1))
    found = linearised(model, name, change) * model.line_multiplier
    # Close ones only: the poses' leaves out the slope of an image multiplier, and the curve's the order of its moves.
    assert (found - (ahead - behind) / 2).norm() < (
        0.05 if name in ("poses", "curve", "drift") else 0.01
    ) * found.norm()


def test_its_part_of_a_joint_jacobian_is_its_own(model, name):
    names, data = list(model.terms), torch.randn_like(model.lines.data)
    changes = {each: torch.randn_like(term.offset()) * (each == name) for each, term in model.terms.items()}
    joint = Jacobian(model, names)
    forward = joint([model.terms[each].share_out(changes[each], model.ranges)[0] for each in names])
    torch.testing.assert_close(forward, linearised(model, name, changes[name]), atol=1e-4, rtol=1e-3)
    parts = joint.adjoint(data)[names.index(name)], *Jacobian(model, [name]).adjoint(data)
    torch.testing.assert_close(*parts, atol=1e-4, rtol=1e-3)


def test_the_prior_and_the_preconditioner_are_symmetric_and_not_negative(model, name):
    term, signal, weights = model.terms[name], model.signal(), FITTED.weights(model.lines)
    curvature = term.derivative(signal).curvature(Weights(weights, signal.laid_in_kspace(weights)))
    left, right = (torch.randn_like(term.offset()) for _ in range(2))
    for matrix in term.block(model.lines, curvature)[:2]:
        sizes = dot(left, matrix(left)), dot(right, matrix(right))
        assert min(sizes) >= 0
        assert abs(dot(left, matrix(right)) - dot(right, matrix(left))) <= 1e-3 * max(sizes)


def test_a_slice_does_not_depend_on_its_batch(model, name):
    term = model.terms[name]
    model = model.changed(term.moved(0.1 * torch.randn_like(term.offset())))
    assert (model.take([2, 0]).prediction - model.prediction[[2, 0]]).norm() < 1e-3 * model.prediction.norm()


def test_steps_explain_data_that_differ_in_this_term_alone(model, name):
    """Here torch's default device is meta and the data are on the CPU, as they would differ on a GPU."""
    term = model.terms[name]
    model = model.changed(replace(term, voxels=0 * term.voxels)) if isinstance(term, Volume) else model
    term, lines = model.terms[name], model.lines
    change = 0.05 * torch.randn_like(term.offset())
    data = model.changed(term.moved(10 * change[:1] if name == Drift.name else change)).prediction  # one for the stack
    # Far above the noise, the prior has little say.
    model = model.changed(lines=replace(lines, data=data, doubt=lines.doubt - 0.9999))
    with torch.device("meta"):
        after = NormalEquations(NormalEquations(model, EXACT, [name]).step(30), EXACT, [name]).step(30)
    assert after.residual.norm() < 0.5 * model.residual.norm()
