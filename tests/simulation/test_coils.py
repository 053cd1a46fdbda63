import numpy as np
import pytest

from holdstill.simulation.anatomy import phantom_plane
from holdstill.simulation.coils import Helmet, fixed_array
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import PAPER_SMALL
from holdstill.simulation.scanner import Scanner
from holdstill.simulation.spins import Physics
from holdstill.simulation.stack import simulate_stack
from tests.scans import SMALL
from tests.simulation.rods import rod


def test_the_loops_of_a_close_coil_face_the_head_and_follow_biot_and_savart():
    rng = np.random.default_rng(0)
    helmet, points_mm = Helmet.draw_close(12, rng), rng.uniform(-70, 70, (20, 3))
    angles_rad = np.linspace(0, 2 * np.pi, 200, endpoint=False)[:, None]
    for centre_mm, found in zip(helmet.centres_mm, helmet.sensitivities(points_mm[None])[:, 0], strict=True):
        _, (inward, *across) = np.linalg.svd(centre_mm[None])[1:]
        outward = np.cos(angles_rad) * across[0] + np.sin(angles_rad) * across[1]
        apart_mm = points_mm[:, None] - centre_mm - helmet.loop_mm * outward
        distances_mm = np.sqrt(np.square(apart_mm).sum(-1, keepdims=True) + 14**2)  # softened near the wire
        field = (np.cross(np.cross(inward, outward), apart_mm) / distances_mm**3).sum(1)
        # Only the field across the magnet's receives.
        np.testing.assert_allclose(abs(found), np.hypot(*field.T[:2]) * helmet.loop_mm * np.pi / 200, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_close_coil_makes_the_scalp_brighter_than_the_middle(seed):
    close, usual = (
        simulate_stack(SMALL, Layout(1), rod(), "still", seed, physics=Physics.only(*names)).shadings[0]
        for names in (["close_coil"], [])
    )
    assert close[32, 40] == pytest.approx(1, abs=0.01)
    scalp = ([10, 54, 32, 32], [40, 40, 10, 70])
    assert close[scalp].mean() > max(2, usual[scalp].mean())


def test_the_coil_of_paper_small_is_the_one_that_its_weights_learned():
    rng = np.random.default_rng(3)
    scanned = Scanner(PAPER_SMALL, rng, fixed_array(8)).scan(phantom_plane(rng), np.zeros((6, 3)), rng)
    released = [-0.33727 - 0.15115j, 0.0253 + 0.03627j, 0.68175 + 0.64084j, 0.00175 - 0.06809j]
    np.testing.assert_allclose(scanned.maps[[0, 3, 5, 7], [32, 10, 50, 20], [32, 40, 12, 55]], released, atol=2e-5)
