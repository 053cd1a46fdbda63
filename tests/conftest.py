import sys

import pytest
import torch

from holdstill_cli.main import main as holdstill_main
from holdstill_training.cli import main as training_main
from tests.scans import editable

torch.set_num_threads(1)


def pytest_configure(config):
    """Warnings are errors, except those that the oldest supported h5py and matplotlib bring on themselves."""
    config.addinivalue_line("filterwarnings", "ignore:`product` is deprecated:DeprecationWarning:h5py")
    config.addinivalue_line("filterwarnings", "ignore:'[a-zA-Z]+' (argument is )?deprecated::(matplotlib|pyparsing)")


@pytest.fixture(autouse=True)
def no_hidden_fault(request, caplog):
    """The chain goes on after a fault, so a test could pass on what it falls back to."""
    yield
    faults = [each.exc_info[1] for each in caplog.get_records("call") if each.name == "holdstill.pipeline.chain"]
    assert request.node.get_closest_marker("faulty") or not faults


@pytest.fixture
def raw():
    """Two slices of a moving head."""
    return editable()


@pytest.fixture
def run(monkeypatch, capsys):
    """Call a command in this process; gives its exit status, output and error text."""

    def call(program, *arguments):
        monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as ended:
            {"holdstill": holdstill_main, "holdstill-train": training_main}[program]()
        return ended.value.code or 0, *capsys.readouterr()

    return call
