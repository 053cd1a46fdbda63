"""Losses and pictures for TensorBoard. Its own writer meets a full disk in a thread, and leaves half a file."""

from __future__ import annotations

import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from holdstill.export.atomic import replacing


def save_curves(folder: Path, step: int, losses: dict[str, float], picture: Tensor) -> None:
    """Add one event file, whole or not at all. `picture` is (row, column), from 0 to 1."""
    summaries = [summary.scalar(f"loss/{name}", value) for name, value in losses.items()]
    summaries.append(summary.image("input, output, target", picture, dataformats="HW"))
    # A start makes TensorBoard forget what an interrupted run wrote from this step on.
    events = [Event(file_version="brain.Event:2"), Event(session_log=SessionLog(status=SessionLog.START))]
    now = time.time()
    with (
        replacing(folder / f"events.out.tfevents.{int(now):010}.holdstill.{step:09}") as temporary,
        temporary.open("wb") as file,
    ):
        for event in (*events, *(Event(summary=each) for each in summaries)):
            event.step, event.wall_time = step, now
            RecordWriter(file).write(event.SerializeToString())
