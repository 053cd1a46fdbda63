import numpy as np
import pytest

from holdstill.simulation.coils import Helmet


@pytest.fixture
def even_coil(monkeypatch):
    """One coil that sees all points alike, so that k-space is the head's own Fourier transform."""
    monkeypatch.setattr(Helmet, "sensitivities", lambda _, points_mm: np.ones((1, *points_mm.shape[:2]), complex))
