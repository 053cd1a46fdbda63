"""Show the stage and the time left: as a bar on a terminal, and as plain lines in a log."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from holdstill.pipeline.progress import Tell

_QUIET_S = 30.0  # in a log, between lines that name no new stage


class _Clock:
    """It starts with the first word from the work, so that loading torch does not count toward the pace."""

    def __init__(self) -> None:
        self._started: float | None = None

    def left(self, done: float) -> str:
        self._started = self._started or time.monotonic()
        if not 0.1 <= done < 1:
            return ""
        seconds = max((time.monotonic() - self._started) * (1 - done) / done, 1)
        return f"about {seconds:.0f} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"


@contextmanager
def showing_progress() -> Iterator[Tell]:
    """On standard error."""
    console, clock = Console(stderr=True), _Clock()
    if not console.is_terminal:
        yield _lines(clock)
        return
    columns = TextColumn("{task.description:22}"), BarColumn(), TaskProgressColumn(), TextColumn("{task.fields[left]}")
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1.0, left="")
        yield lambda stage, done: bar.update(task, description=stage, completed=done, left=clock.left(done))


def _lines(clock: _Clock) -> Tell:
    said = {"ARC": time.monotonic()}  # it is soon over, and may be all that there is to do

    def tell(stage: str, done: float) -> None:
        left = clock.left(done)
        if stage not in said or time.monotonic() - max(said.values()) > _QUIET_S:
            said[stage] = time.monotonic()
            typer.echo(", ".join(filter(None, (f"{stage}: {done:.0%} done", left))), err=True)

    return tell
