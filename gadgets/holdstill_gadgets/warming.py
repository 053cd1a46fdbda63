"""Take at the start what ARC takes only once, so that a first scan needs no more memory than a later one."""

from __future__ import annotations

import importlib

import numpy as np

from holdstill.data import Grid, SliceData
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers

_SIZE, _N_COILS = 32, 4


def warm_up(corrector: Corrector, workers: Workers) -> None:
    """Load the code, start the threads, and run ARC on a little noise."""
    importlib.import_module("holdstill.pipeline.chain")
    workers.start()
    rows, grid = np.union1d(np.arange(0, _SIZE, 2), np.arange(8, 24)), Grid((_SIZE, _SIZE), (200.0, 200.0))
    lines = np.random.default_rng(0).standard_normal((_N_COILS, len(rows), 2 * _SIZE), np.float32).view(np.complex64)
    workers.quick.submit(corrector.arc, SliceData(lines, rows, rows % 3, grid, grid)).result()
