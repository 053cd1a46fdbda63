"""The entry point."""

from __future__ import annotations

from holdstill import command
from holdstill_gadgets.cli import inspect, live, replay, simulate

app = command.application("Remove head motion from 2D multi-shot fast spin echo brain MRI.")
for function in (simulate.demo, replay.replay, inspect.inspect, simulate.simulate, live.serve, live.send, live.chains):
    app.command()(function)


def main() -> None:
    """Run the command."""
    command.run(app)
