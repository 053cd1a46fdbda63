from dataclasses import replace

import pytest
import torch

from holdstill.estimation.jacobian import Jacobian
from holdstill.model.pooling import pooled
from tests.model.heads import small_model


@pytest.fixture(autouse=True)
def any_saving_counts(monkeypatch):
    monkeypatch.setattr("holdstill.model.pooling._FEWEST_SAVED", 1)


def two_poses(apart):
    """Trains 0 and 2 of each slice lie this far apart, and train 1 lies elsewhere."""
    model = small_model(size=1.0)
    values = model.poses.values.clone()
    values[:, 1], values[:, 2] = values[:, 0] + 1, values[:, 0] + torch.tensor(apart)
    return model.changed(replace(model.poses, values=values), replace(model.curve, values=0 * model.curve.values))


def off(values, reference):
    return float((values - reference).norm() / reference.norm())


def test_trains_in_like_poses_share_an_anchor_and_keep_their_shifts():
    model = two_poses([0.3, -0.3, 0, 0, 0, 0])
    stand_in = pooled(model)
    assert stand_in.poses.n_anchors == 2
    assert stand_in.poses.anchors[[0, 2], 0].equal(stand_in.poses.anchors[[0, 2], 2])
    unshifted = stand_in.without("from_anchor")
    assert off(stand_in.prediction, model.prediction) < 0.5 * off(unshifted.prediction, model.prediction) < 0.05


@pytest.mark.parametrize(
    "apart", [[2.0, 0, 0, 0, 0, 0], [0, 0, 0.5, 0, 0, 0], [0, 0, 0, 0.5, 0, 0], [0, 0, 0, 0, 0, 2]]
)
def test_trains_that_saw_different_things_do_not(apart):
    model = two_poses(apart)
    assert pooled(model) is model


def test_each_train_of_an_anchor_still_moves_by_itself():
    model = two_poses([0.0] * 6)
    change = torch.randn_like(model.poses.offset())
    exact, cheap = (Jacobian(model, ["poses"], each)([change]) for each in (None, pooled(model)))
    assert pooled(model).poses.n_anchors == 2
    assert off(cheap * model.lines.measured, exact * model.lines.measured) < 1e-3
