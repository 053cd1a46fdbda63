"""Holdstill behind Gadgetron's own noise, coil compression and oversampling gadgets."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill.raw.compression import COMPRESSED
from holdstill.raw.layout import flag_mask
from tests.gadgets import stock
from tests.gadgets.peers import pixels, serving, stream, talk
from tests.raw.test_forms import oversample
from tests.stacks import FEW, editable, error_beyond_shading, simulated

TWO = replace(FEW, n_slices=2)


def behind_them(flagged_slices):
    raw = editable(TWO)
    oversample(raw)
    for number in flagged_slices:
        raw.heads["flags"][np.flatnonzero(raw.idx["slice"] == number)[-1]] |= flag_mask("LAST_IN_SLICE")
    stock.noise_adjust(raw)
    stock.pca_coils(raw)
    stock.coil_reduction(raw, 8)
    stock.remove_oversampling(raw)
    return raw


def test_the_stack_is_corrected():
    with serving(method="physics") as port:
        messages = talk(port, stream(behind_them([0, 1])))
    assert all(b"Holdstill corrected" in each.text and b"<value>stack<" in each.text for each in messages[2:])
    # Whitening changes the shading.
    corrected, arc = (
        np.array(list(map(error_beyond_shading, pixels(messages, series), simulated(TWO).truths))) for series in (1, 2)
    )
    assert (corrected < np.minimum(0.06, arc)).all()


@pytest.mark.parametrize(("flagged_slices", "words"), [([], b"PCACoilGadget"), ([1], b"1 of 2 slices arrived")])
def test_slices_that_the_compression_kept_are_missed(flagged_slices, words):
    with serving(method="arc") as port:
        assert words in talk(port, stream(behind_them(flagged_slices), method="arc"))[-1].text


def test_bias_correction_says_that_it_needs_the_coils_themselves():
    notes = [raw.plan(bias_correction=True).notes for raw in (editable(TWO), behind_them([0, 1]))]
    assert [COMPRESSED in each for each in notes] == [False, True]
