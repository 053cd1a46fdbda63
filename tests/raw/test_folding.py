"""A reduced field of view is named as such, and a rectangular one is not."""

from dataclasses import replace

import numpy as np
import pytest

from tests.scans import SMALL, editable

WHOLE = replace(SMALL, acceleration=1)


def as_sense(raw, factor, recon_mm, stated):
    rows = raw.idx["kspace_encode_step_1"].astype(int)
    raw.keep(np.r_[: raw.lines[0], raw.lines[(rows[raw.lines] - 32) % factor == 0]])
    n_rows = len(raw.lines) // 2
    raw.idx["kspace_encode_step_1"] //= factor
    raw.limits(0, n_rows - 1, 32 // factor)
    raw.space("encodedSpace", (n_rows, 80), (208 / factor, 240))
    raw.space("reconSpace", (round(recon_mm / 3.25), 80), (recon_mm, 240))
    stated = f"<accelerationFactor><kspace_encoding_step_1>{stated}</kspace_encoding_step_1></accelerationFactor>"
    raw.replace("<parallelImaging>.*</parallelImaging>", f"<parallelImaging>{stated}</parallelImaging>")


@pytest.mark.parametrize(("factor", "recon_mm", "stated"), [(2, 208, 2), (2, 208, 1), (3, 208, 1), (2, 104, 2)])
@pytest.mark.parametrize("motion", ["still", "walk"])
def test_sense_is_named(motion, factor, recon_mm, stated):
    raw = editable(motion, 2, WHOLE)
    as_sense(raw, factor, recon_mm, stated)
    assert ["SENSE" in image.obstacle for image in raw.plan().images] == [True, True]


@pytest.mark.parametrize("protocol", [SMALL, WHOLE])
def test_a_head_that_fits_a_rectangular_field_of_view_is_corrected(protocol):
    raw = editable("walk", 2, protocol)
    raw.space("reconSpace", (80, 80), (260, 240))
    assert [image.obstacle for image in raw.plan().images] == ["", ""]
