"""Where the header and the readouts disagree, the readouts are believed and a note says so."""

from dataclasses import replace

import numpy as np
import pytest

from holdstill import InputError
from holdstill.data import Grid
from holdstill.export.raw_file import save_scan
from holdstill.raw.contrast import inversion_time_ms
from holdstill.raw.header import Header
from holdstill.raw.layout import flag_mask
from holdstill.raw.scan import RawScan, open_scan
from holdstill.raw.summary import summarise
from tests.raw.test_forms import oversample, reverse
from tests.scans import SMALL, editable, to_image, to_kspace


def assert_read_as(raw, expected, words):
    data, plan = raw.first(), raw.plan()
    assert data.grid.matrix == expected.grid.matrix
    assert data.grid.fov_mm == pytest.approx(expected.grid.fov_mm)
    assert (data.rows.tolist(), data.columns, plan.incomplete) == (expected.rows.tolist(), None, "")
    np.testing.assert_allclose(data.lines, expected.lines, atol=1e-5 * abs(expected.lines).max())
    assert words in " ".join(plan.notes)


@pytest.mark.parametrize(("factor", "stated_columns"), [(2, 80), (2, 160), (1.5, 80), (1.25, 80)])
def test_readout_oversampling_that_the_header_omits(raw, factor, stated_columns):
    expected, pad = raw.first(), round(40 * (factor - 1))
    raw.map_lines(lambda samples: to_kspace(np.pad(to_image(samples), ((0, 0), (pad, pad)))))
    raw.heads["center_sample"] = 40 + pad
    raw.space("encodedSpace", (64, stated_columns), (208, 240))
    assert_read_as(raw, expected, f"oversampled {factor} times")


def test_a_matrix_that_is_only_too_small_keeps_its_field_of_view(raw):
    expected = raw.first()
    raw.as_siemens()
    for space in ("encodedSpace", "reconSpace"):
        raw.space(space, (32, 40), (208, 240))
    assert_read_as(raw, expected, "matrix of 80 x 64")


@pytest.mark.parametrize(("kept", "stated_rows", "zoom"), [(40, 64, 1), (58, 64, 1), (48, 64, 2), (48, 48, 1)])
def test_phase_oversampling_on_siemens_xa(raw, kept, stated_rows, zoom):
    expected = raw.first()
    raw.as_siemens()
    raw.space("encodedSpace", (stated_rows, 80), (3.25 * kept, 240))
    raw.space("reconSpace", (zoom * kept, zoom * 80), (3.25 * kept, 240))
    assert_read_as(raw, expected, "208 mm")


@pytest.mark.parametrize(("encoded", "recon"), [((64, 150), (64, 150)), ((64, 208), (70, 208)), ((60, 195), (60, 195))])
def test_siemens_sound_phase_axes_are_left_alone(raw, encoded, recon):
    raw.as_siemens()
    raw.space("encodedSpace", (encoded[0], 80), (encoded[1], 240))
    raw.space("reconSpace", (recon[0], 80), (recon[1], 240))
    assert raw.first().grid == Grid((64, 80), (encoded[1], 240))


@pytest.mark.parametrize("zoom", [2, 1.25, 0.75])
def test_philips_encoded_matrix(raw, zoom):
    expected = raw.first()
    oversample(raw)
    raw.replace("Holdstill simulator", "Philips Medical Systems")
    raw.space("encodedSpace", (round(64 * zoom), round(160 * zoom)), (208, 480))
    raw.space("reconSpace", (round(64 * zoom), round(80 * zoom)), (208, 240))
    assert_read_as(raw, expected, "matrix of 160 x 64")


@pytest.mark.parametrize(
    ("vendor", "incomplete"), [("GE MEDICAL SYSTEMS", ""), ("generic", "1 of 2 contrasts arrived")]
)
def test_ge_counters(raw, vendor, incomplete):
    raw.replace("Holdstill simulator", vendor)
    raw.heads["flags"][raw.lines] = 0
    for counter in ("contrast", "repetition"):
        raw.limits(0, 1, 0, counter)
    assert (raw.plan().incomplete, len(raw.plan().notes)) == (incomplete, 0 if incomplete else 2)


@pytest.mark.parametrize("stated", [1, 2, 3])
@pytest.mark.parametrize("first", [0, 20])
def test_acceleration_comes_from_the_lines(first, stated):
    raw = editable("still", 1, replace(SMALL, acceleration=3))
    raw.keep(raw.idx["kspace_encode_step_1"] >= first)
    raw.heads["flags"] = 0 if first else raw.heads["flags"] & flag_mask("IS_NOISE_MEASUREMENT")
    raw.limits(first, 63, 32)
    raw.replace("<kspace_encoding_step_1>3<", f"<kspace_encoding_step_1>{stated}<")
    summary = summarise(raw.plan())
    assert (summary["slices"][0]["acceleration"], summary["incomplete"], len(summary["notes"])) == (3, "", stated != 3)


def test_acceleration_of_averages_that_take_other_lines():
    raw = editable("still", 1, replace(SMALL, acceleration=1))
    raw.idx["average"] = raw.idx["kspace_encode_step_1"] % 3
    assert summarise(raw.plan())["slices"][0]["acceleration"] == 3


@pytest.mark.parametrize(
    ("pattern", "text", "words"),
    [
        ("</parallelImaging>", r"<multiband><multiband_factor>3</multiband_factor></multiband>\g<0>", "simultaneous"),
        (
            "</ismrmrdHeader>",
            r"<userParameters><a><name>MultiBandFactor</name><value>2</value></a></userParameters>\g<0>",
            "simultaneous",
        ),
        ("cartesian", "epi", "EPI"),
        ("TurboSpinEcho", "EPI", "EPI"),
        ("simulated FSE", "ep2d_se", "EPI"),
        ("<TE>", "<echo_spacing>0.6</echo_spacing><TE>", "EPI"),
        (
            "</trajectory>",
            r"\g<0><trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>",
            "EPI",
        ),
    ],
)
def test_what_cannot_be_reconstructed_is_named(raw, pattern, text, words):
    reverse(raw)
    raw.replace(pattern, text)
    with pytest.raises(InputError, match=words):
        raw.plan()


def test_harmless_look_alikes_are_not_refused(raw):
    raw.replace("simulated FSE", "t2_tse_epi_protocol")
    raw.replace("</parallelImaging>", r"<multiband><multiband_factor>1</multiband_factor></multiband>\g<0>")
    assert len(raw.plan().images) == 2


@pytest.mark.parametrize(
    ("vendor", "name", "repetition_ms", "inversion_ms", "ran"),
    [
        ("SIEMENS", "t1_tse", 600, 300, False),
        ("SIEMENS", "t2_tse", 6000, 100, False),
        ("SIEMENS", "t2_tse_spair", 4000, 2500, False),
        ("SIEMENS", "brain", 9000, 2500, True),
        ("SIEMENS", "t1_brain", 2000, 900, True),
        ("SIEMENS", "t2_tirm_cor", 4000, 220, True),
        ("GE", "brain", 4000, 160, True),
        ("GE", "brain", 4000, 0, False),
    ],
)
def test_inversion(raw, vendor, name, repetition_ms, inversion_ms, ran):
    raw.replace("Holdstill simulator", vendor)
    raw.replace("simulated FSE", name)
    raw.replace("<TR>.*</TR>", f"<TR>{repetition_ms}</TR><TI>{inversion_ms}</TI>")
    assert inversion_time_ms(raw.scan().header) == (inversion_ms if ran else None)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.upper().encode(),
        lambda text: text.lower().encode(),
        lambda text: text.replace("\n", "\r").encode() + b"\x1a",
        lambda text: text.replace("utf-8", "iso-8859-1").encode(),
        lambda text: text.replace("utf-8", "utf-16").encode("cp1252"),
        lambda text: text.encode("utf-16-le").rstrip(b"\0"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.encode().replace(b"HFS", b"HFS\xa0"),
        lambda text: f"\ufeff\n{text}".encode("utf-8-sig"),
    ],
)
def test_headers_as_people_save_them(raw, tmp_path, saved):
    expected, header = raw.scan(), Header(saved(raw.xml.replace("simulated", "Kopf\N{EN DASH}ü")))
    save_scan(RawScan(header, expected.heads, expected.samples), tmp_path / "raw.h5")
    with open_scan(tmp_path / "raw.h5") as scan:
        assert scan.header.encoding(0) == expected.header.encoding(0)
        assert scan.header.text("measurementInformation/protocolName").lower() == "kopf\N{EN DASH}ü fse"
