"""A stack that fails, or that nobody waits for any more."""

import socket
import threading

import pytest

import holdstill
from holdstill import Settings
from holdstill.pipeline import method
from holdstill.pipeline.chain import Chain
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers
from holdstill_gadgets.wire import Wire
from tests.gadgets.peers import serving, stream
from tests.scans import SMALL
from tests.stacks import FEW, editable


@pytest.mark.faulty
def test_a_fault_in_the_stack_falls_back_to_the_slices_and_then_to_arc(monkeypatch, tmp_path):
    real, faults = method.find_start, iter([RuntimeError("second")])

    def stack_fault(*_):
        raise RuntimeError("first")

    def failing_once(*arguments):
        if fault := next(faults, None):
            raise fault
        return real(*arguments)

    monkeypatch.setattr(method, "estimate_stack", stack_fault)
    monkeypatch.setattr(method, "find_start", failing_once)
    source = editable(FEW, (2.0, 1.0, 0.0, 0.0, 0.0, 3.0), SMALL, (2.5, 2.8)).save(tmp_path / "raw.h5")
    result = holdstill.correct_file(source, Settings(workers=1))
    slices, notes = result.slices, result.report["notes"]
    assert "2 of 3 slices were corrected in-plane only, as motion estimation for the stack failed" in notes
    assert sorted(each.status for each in slices) == ["corrected", "corrected", "uncorrected"]
    assert all("in-plane only" in each.reason and "RuntimeError: first" in each.reason for each in slices)


@pytest.fixture
def endless(monkeypatch):
    """A search that goes on until it is told to stop; gives the events of its beginning and its end."""
    began, ended = threading.Event(), threading.Event()

    def search(measurements, layout, spread, *_):
        began.set()
        try:
            for _ in range(6000):
                spread(threading.Event().wait, [0.01])
        finally:
            ended.set()
        raise AssertionError("nothing stopped the search")

    monkeypatch.setattr(method, "coarse_motion", search)
    return began, ended


def test_a_shutdown_stops_the_search_and_gives_arc(endless):
    with Workers(1) as workers, Chain(editable(FEW).plan(), Corrector(Settings()), workers, endless[0]) as chain:
        results = list(chain.results(chain.arc_images()))
    assert [(each.status, "shut down" in each.reason) for each in results] == [("uncorrected", True)] * 3


def test_a_client_that_leaves_stops_the_search(endless, caplog):
    began, ended = endless
    with serving() as port:
        with socket.create_connection(("127.0.0.1", port), 60) as connection:
            connection.sendall(stream(editable(FEW)))
            assert len([Wire(connection).read() for _ in range(3)]) == 3
            assert began.wait(60)
        assert ended.wait(120)
    assert "nothing stopped" not in caplog.text
