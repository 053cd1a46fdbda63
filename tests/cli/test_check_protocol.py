import json
from dataclasses import replace

import pytest

from holdstill import Settings
from holdstill.export.raw_file import save_scan
from holdstill.raw.plan import plan_scan
from holdstill.simulation.layout import Layout
from holdstill.simulation.site_protocol import changes, from_header, from_scan
from holdstill.simulation.stack import simulate_stack
from holdstill_cli.check_protocol import best_change
from tests import stacks
from tests.scans import SMALL

FLAIR = Layout(4, 3.0, 0.6, "coronal", tr_s=9.0, concatenations=2, averages=2, ti_s=2.37)


@pytest.mark.parametrize(
    ("own", "layout", "tried"),
    [
        ({"order": "centric"}, stacks.FEW, ["acceleration 1", "no gap"]),
        (
            {"order": "sequential", "reference": "separate", "partial_fourier": 0.75, "acceleration": 3},
            FLAIR,
            ["the line order interleaved", "acceleration 2", "calibration lines", "no partial Fourier", "no gap"],
        ),
    ],
)
def test_a_scan_and_its_header_give_back_their_protocol(own, layout, tried):
    protocol = replace(SMALL, echo_spacing_s=0.0075, **own)
    scan = simulate_stack(protocol, layout, trace="still").scan
    preset, assumed = from_scan(plan_scan(scan, Settings()), layout.n_slices)
    assert (preset.layout, assumed) == (layout, [])
    assert preset.protocol.noise_fraction == pytest.approx(protocol.noise_fraction, rel=0.25)
    names = [name for name, _ in changes(preset)]
    assert all(map(str.startswith, names, tried))
    assert len(names) == len(tried)

    guessed, assumed = from_header(scan.header, 4, None, protocol.order)
    assert protocol.order in assumed[0]
    assert guessed.layout.ti_s == layout.ti_s
    for found in (preset.protocol, guessed.protocol):
        assert [list(each) for each in found.trains()] == [list(each) for each in protocol.trains()]
        for name in ("grid", "n_coils", "acceleration", "reference", "echo_spacing_s"):
            assert getattr(found, name) == getattr(protocol, name)


def test_a_sequential_protocol_is_told_to_interleave(tmp_path, run):
    protocol = replace(SMALL, order="sequential", acceleration=1, n_coils=6, n_shots=8)
    save_scan(simulate_stack(protocol, Layout(2, gap_mm=0, tr_s=3.0), trace="still").scan, tmp_path / "raw.h5")
    options = "--slices", 3, "--trials", 1, "--method", "physics", "--json"
    status, text, _ = run("holdstill", "check-protocol", tmp_path / "raw.h5", *options)
    assert status == 0
    report = json.loads(text)
    assert report["best_change"].startswith("the line order interleaved")
    assert report["protocols"][1]["holdstill_db"] > report["protocols"][1]["arc_db"] + 3


def test_a_change_must_help_in_every_trial():
    rows = [
        {"protocol": str(n), "trials_db": each} for n, each in enumerate([[30, 30], [40, 29], [30.2, 30.3], [31, 31]])
    ]
    assert (best_change(rows), best_change(rows[:3])) == ("3", None)


@pytest.mark.parametrize(
    ("pattern", "text", "cause"),
    [
        ("<echoTrainLength>.*</echoTrainLength>", "", "set --echo-train-length"),
        ("<echoTrainLength>.*</echoTrainLength>", "<echoTrainLength>99</echoTrainLength>", "one shot"),
        ("</ismrmrdHeader>", "", "not well-formed"),
    ],
)
def test_a_header_that_cannot_serve_is_named(tmp_path, run, raw, pattern, text, cause):
    raw.replace(pattern, text)
    (tmp_path / "header.xml").write_text(raw.xml, encoding="utf-16")
    status, _, errors = run("holdstill", "check-protocol", tmp_path / "header.xml")
    assert (status, cause in errors) == (2, True), errors
