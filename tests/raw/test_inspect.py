import json
from dataclasses import replace

import pytest

from holdstill.raw.summary import summarise
from tests import stacks
from tests.scans import SMALL, editable


@pytest.mark.parametrize(
    ("order", "told"),
    [("interleaved",) * 2, ("paper", "interleaved"), ("centric",) * 2, ("sequential",) * 2],
)
def test_the_line_order_is_told_and_a_sequential_one_is_only_checked(order, told):
    plan = editable("still", 1, replace(SMALL, order=order)).plan()
    summary = summarise(plan)
    (image,) = summary["slices"]
    assert (image["line_order"], image["checkable"], plan.images[0].obstacle) == (told, True, "")
    assert (summary["correctable"], "sequential" in image["reason"]) == (order != "sequential", order == "sequential")


@pytest.mark.parametrize("n_dead", [0, 4])
def test_too_few_coils_for_the_acceleration_are_never_passed(n_dead):
    raw = editable("still", 1, replace(SMALL, n_coils=2 + n_dead, acceleration=4))
    for samples in raw.samples:
        samples[2:] = 0
    reason, result = "2 working coils cannot unfold an acceleration of 4", stacks.correct(raw)
    summary = summarise(raw.plan())
    assert (summary["correctable"], reason in summary["slices"][0]["reason"]) == (False, True)
    assert (reason in result.slices[0].reason, result.verdict.startswith("Check the images")) == (True, True)


def test_a_folder_goes_on_past_a_bad_file(tmp_path, run):
    assert run("holdstill", "inspect", tmp_path)[0] == 2
    (tmp_path / "deep").mkdir()
    raw = stacks.editable(replace(stacks.FEW, thickness_mm=3.0, gap_mm=1.5))
    raw.save(tmp_path / "deep" / "b.h5")
    (tmp_path / "notes.txt").write_text("no scan")
    status, output, _ = run("holdstill", "inspect", tmp_path)
    assert (status, "3 mm thick, gap 1.5 mm" in output, "line order  interleaved" in output) == (0, True, True)
    (tmp_path / "a.h5").write_bytes(b"rubbish")
    status, output, _ = run("holdstill", "inspect", tmp_path, "--json")
    bad, good = json.loads(output)["files"]
    assert (status, bad["file"], "not raw data" in bad["error"]) == (1, "a.h5", True)
    assert good == {"file": "deep/b.h5"} | summarise(raw.plan())
