"""The entry point."""

from __future__ import annotations

from holdstill.export.atomic import undone_on_failure
from holdstill_cli import (
    check_device,
    check_protocol,
    command,
    compare,
    demo,
    inspect,
    live,
    package,
    replay,
    simulate,
    workers,
)

app = command.application("Remove head motion from 2D multi-shot fast spin echo brain MRI.")
app.command()(undone_on_failure()(demo.demo))  # it writes a scan first, and its results later
app.command("correct")(replay.replay)
app.command(help="Another name for correct.")(replay.replay)
for function in (
    inspect.inspect,
    compare.compare,
    check_protocol.check_protocol,
    simulate.simulate,
    live.serve,
    live.send,
    live.chains,
    workers.workers,
    check_device.check_device,
    package.package,
):
    app.command()(function)


def main() -> None:
    """Run the command."""
    command.run(app)
