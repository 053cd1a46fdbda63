import sys

import pytest
import torch

from holdstill_gadgets.cli.main import main as holdstill_main
from holdstill_training.cli import main as training_main
from tests.scans import editable

torch.set_num_threads(1)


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
