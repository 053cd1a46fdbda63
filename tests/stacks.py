"""A small stack of a nodding head, and its correction."""

import copy
import functools
from dataclasses import replace

import numpy as np

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.simulation.layout import Layout
from holdstill.simulation.presets import PRESETS
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from tests.scans import SMALL, Editable, relative_error

AXIAL, FEW = Layout(6, tr_s=3.0), Layout(3, tr_s=3.0)


NOD = (0.5, -1.0, 1.5, 3.0, -1.0, 1.5)


@functools.cache
def simulated(layout=AXIAL, pose=NOD, protocol=SMALL, when_s=(3.2, 6.4)):
    return simulate_stack(protocol, layout, trace=Trace(np.array(when_s), np.outer([0, 1], pose)), seed=1)


def t2(n_slices, pixel_mm=2.0, **protocol):
    preset = PRESETS["t2"].shrunk(n_slices, pixel_mm, 12)
    return replace(preset, protocol=replace(preset.protocol, **protocol), physics=Physics())


def editable(*arguments):
    scan = simulated(*arguments).scan
    samples = copy.deepcopy(scan.samples(np.arange(len(scan.heads))))
    return Editable(scan.header.content.decode(), scan.heads.copy(), samples)


def correct(raw, **settings):
    return correct_plan(raw.plan(**settings), Settings(**settings))


def error_beyond_shading(image, truth):
    """After the best quadratic gain. Spin history leaves up to a tenth of smooth shading after a nod."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in truth.shape), indexing="ij")
    terms = np.stack([image * term for term in (1, y, x, y * y, y * x, x * x)], -1)
    gains = np.linalg.lstsq(terms.reshape(-1, 6), truth.ravel(), rcond=None)[0]
    return relative_error(terms @ gains, truth)


def errors(result, stack, name="image"):
    return np.array(
        [relative_error(getattr(each, name), truth) for each, truth in zip(result.slices, stack.truths, strict=True)]
    )
