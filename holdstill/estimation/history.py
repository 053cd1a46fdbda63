"""Keep a stack's spin history and drift in step with its poses. A step takes them as given, so each renews them."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from holdstill.model.maths.cut import as_cut
from holdstill.model.model import Model
from holdstill.model.terms.drift import Drift
from holdstill.model.terms.fluid import Fluid
from holdstill.model.terms.spin_history import Recoveries, SpinHistory, mean_squares
from holdstill.model.terms.volume import Volume

_NEGLIGIBLE = 0.03  # a share of the signal, as a root mean square over the head in the train that has most
_SLOW_PER_S = 0.5  # mm and deg, which leave a phase of about 0.01 rad


def with_drift(model: Model) -> Model:
    """The model gains that term once the head has moved fast enough."""
    volume, old = model.head, model.terms.get(Drift.name)
    if not isinstance(volume, Volume) or not (old or model.poses.velocities().abs().max() > _SLOW_PER_S):
        return model
    drift = Drift.of_stack(model.poses, model.curve, volume.heights_mm, volume.prior.layout.thickness_mm)
    return model.changed(replace(drift, values=old.values.clone()) if old else drift)


def with_history(model: Model) -> Model:
    """The model gains the terms of spin history once the head has moved enough for them to matter."""
    volume, lines = model.head, model.lines
    if not isinstance(volume, Volume):
        return model
    layout = volume.prior.layout
    recoveries = Recoveries.of(model.poses, layout, lines.grid.fov_mm)
    if SpinHistory.name in model.terms:
        history, fluid = cast(SpinHistory, model.terms[SpinHistory.name]), cast(Fluid, model.terms[Fluid.name])
        # New values tell the model that a term has changed.
        return model.changed(
            replace(history, values=history.values.clone(), shares=recoveries.shares),
            replace(fluid, values=fluid.values.clone(), shares=recoveries.of_fluid),
        )
    if mean_squares(recoveries.shares, as_cut(volume.outlines)).max().sqrt() < _NEGLIGIBLE:
        return model
    fluid = Fluid.empty(recoveries.of_fluid, lines, volume.outlines, nulled=bool(layout.inversion_s))
    return model.changed(SpinHistory.usual(recoveries), fluid)
