"""The threads that do a scan's work."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas

from holdstill.model.batches import Spread

_MOST_BY_DEFAULT = 32
_MOST_STACKS = 2  # each uses all the slow threads, so more would only take memory


class StoppedError(Exception):
    """Nobody waits for the work any more."""


class Workers:
    """Threads that take slices side by side. Scans that share them share their bound on work and memory."""

    def __init__(self, count: int | None) -> None:
        self.count = count or min(_cores(), _MOST_BY_DEFAULT)
        self._torch_threads = torch.get_num_threads()
        # One torch thread each: these transforms are too small to split, and results then never depend on the count.
        # ARC has threads of its own, so that a new scan's first images do not wait for another's correction.
        # A stack's own thread deals its slices out to the slow ones, and waits for them.
        self._sizes = min(max(self.count // 2, 1), _MOST_STACKS), self.count, self.count
        self.stacks, self.quick, self.slow = (
            ThreadPoolExecutor(n, "holdstill", torch.set_num_threads, (1,)) for n in self._sizes
        )

    def start(self) -> None:
        """Take now what the threads would take on first use, when memory may be short.

        That is a stack each, and a buffer for each that is in OpenBLAS at once, which would wait for it for ever.
        """
        total, done = sum(self._sizes), list[None]()
        started, matrix = threading.Barrier(total), np.ones((128, 128), complex)

        def multiply() -> None:
            blas.zgemm(1, matrix @ matrix, matrix)  # numpy and scipy each bring their own

        def keep_busy() -> None:
            started.wait()
            try:
                multiply()
            finally:
                done.append(None)
            while len(done) < total:
                multiply()

        pools = zip((self.stacks, self.quick, self.slow), self._sizes, strict=True)
        try:
            futures = [pool.submit(keep_busy) for pool, size in pools for _ in range(size)]
            wait(futures)
        finally:
            done.extend([None] * total)
            started.abort()

    def spread_on(self, stopping: Callable[[], bool], device: torch.device) -> Spread:
        """A CPU's cores share the batches. A GPU takes them whole, so one thread keeps it busy.

        It raises `StoppedError` once `stopping` holds.
        """

        def spread(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
            def unless_stopping(item: Any) -> Any:
                if stopping():
                    raise StoppedError
                return work(item)

            return list((self.slow.map if device.type == "cpu" else map)(unless_stopping, items))

        return spread

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in (self.quick, self.stacks, self.slow):
            pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self._torch_threads)


def _cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """Those that this process may use. A container sees all of the machine's, whatever its quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, quota_file.read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores
