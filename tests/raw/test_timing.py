"""Time stamps in any unit, wrapped anywhere, give the same seconds and shots."""

import numpy as np
import pytest


def true_seconds(raw):
    stamps = raw.heads["acquisition_time_stamp"][raw.lines].astype(float)
    return (stamps - stamps.min()) * 2.5e-3


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("wrap_at", [None, 5, 22, 50])
@pytest.mark.parametrize(
    ("tick_s", "period"),
    [(2.5e-3, 34_560_000), (2.5e-3, 1 << 16), (1e-3, 86_400_000), (1e-4, 864_000_000), (1e-6, 1 << 32), (1e-6, 10**9)],
)
def test_units_and_wraps(raw, tick_s, period, wrap_at, stated):
    seconds, shots = true_seconds(raw), raw.first().shots
    start = period // 3 if wrap_at is None else -round(seconds[wrap_at] / tick_s)
    raw.heads["acquisition_time_stamp"][raw.lines] = (np.rint(seconds / tick_s).astype(np.int64) + start) % period
    if not stated:
        raw.replace("<TR>.*</TR>", "<TR>50</TR>")
    plan = raw.plan()
    np.testing.assert_allclose(plan.times_s[raw.lines], seconds, atol=1e-6)
    assert np.isnan(plan.times_s[: raw.lines[0]]).all()
    assert (plan.images[0].trains.evidence, plan.images[0].shots.tolist()) == ("time", shots.tolist())


def test_the_header_tells_a_tick_that_plausibility_would_miss(raw):
    seconds = true_seconds(raw) * 0.4  # echoes 4 ms apart
    raw.replace("<TR>.*</TR>", "<TR>1600</TR>")
    np.testing.assert_allclose(raw.plan().times_s[raw.lines], seconds)
    raw.replace("<TR>.*</TR>", "<TR>3200</TR><echo_spacing>8</echo_spacing>")
    np.testing.assert_allclose(raw.plan().times_s[raw.lines], 2 * seconds)


@pytest.mark.parametrize("counter", ["slice", "kspace_encode_step_1"])
def test_a_sorted_file_is_not_taken_for_wrapped(raw, counter):
    raw.keep(raw.lines)
    raw.heads["acquisition_time_stamp"] = np.rint(true_seconds(raw) * 1e6)
    raw.keep(np.argsort(raw.idx[counter], kind="stable"))
    np.testing.assert_allclose(raw.plan().times_s, raw.heads["acquisition_time_stamp"] * 1e-6)


@pytest.mark.parametrize("stamps", [0, 1_700_000_000 + np.arange(88) // 30, np.arange(88)])
def test_unusable_stamps(raw, stamps):
    raw.heads["acquisition_time_stamp"][raw.lines] = stamps
    assert raw.plan().times_s is None


def test_the_table_offset_is_in_the_position(raw):
    raw.replace("<protocolName>", r"<relativeTablePosition><x>0</x><y>2</y><z>-35</z></relativeTablePosition>\g<0>")
    plan = raw.plan()
    assert plan.images[0].geometry.centre.tolist() == [0, 2, -55]


@pytest.mark.parametrize(("stamped", "stated_ms", "spacing_s"), [(True, 25, 0.01), (False, 7, 0.007), (False, 0, 0.01)])
def test_the_echo_spacing_is_from_the_stamps_and_else_from_the_header(raw, stamped, stated_ms, spacing_s):
    raw.replace("<echo_spacing>.*</echo_spacing>|(?=</sequenceParameters>)", "")
    raw.replace("(?=</sequenceParameters>)", f"<echo_spacing>{stated_ms}</echo_spacing>")
    raw.heads["acquisition_time_stamp"] *= stamped
    assert raw.first().echo_spacing_s == pytest.approx(spacing_s)
