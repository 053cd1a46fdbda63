"""The one chain of stages that replay, the gadget and the server all run."""

from __future__ import annotations

import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch

from holdstill.corrector import Corrector
from holdstill.data import SliceResult
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble
from holdstill.raw.kinds import usual
from holdstill.raw.plan import ImagePlan, ScanPlan

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


class Workers:
    """Threads that take slices side by side. Scans that share them share their bound on work and memory."""

    def __init__(self, count: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.count = count or min(cores, 4)
        self._torch_threads = torch.get_num_threads()
        # One torch thread each: these transforms are too small to split, and results then never depend on the count.
        # ARC has threads of its own, so that a new scan's first images do not wait for another's search.
        self.quick, self.slow = (
            ThreadPoolExecutor(self.count, "holdstill", torch.set_num_threads, (1,)) for _ in range(2)
        )

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in (self.quick, self.slow):
            pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self._torch_threads)


class Chain:
    """One scan's way through ARC, search and judge. A fault in one slice leaves the others alone."""

    def __init__(
        self, plan: ScanPlan, corrector: Corrector, workers: Workers, stop: threading.Event | None = None
    ) -> None:
        self._plan, self._corrector, self._workers, self._stop = plan, corrector, workers, stop or threading.Event()
        if usable := next((image for image in plan.images if not image.obstacle), None):
            corrector.check(usual(plan.scan.heads["active_channels"][usable.lines]), usable.shots)

    def arc_images(self) -> Iterator[SliceResult]:
        """The uncorrected images in the plan's order; a `reason` on one says that it cannot be corrected."""
        return self._side_by_side(self._workers.quick, self._arc, self._plan.images)

    def results(self, uncorrected: Iterable[SliceResult]) -> Iterator[SliceResult]:
        """What becomes of each of `arc_images`. Once `stop` is set, the rest come back uncorrected."""
        pairs = zip(self._plan.images, uncorrected, strict=True)
        return self._side_by_side(self._workers.slow, lambda pair: self._correct(*pair), pairs)

    def _side_by_side(
        self, pool: ThreadPoolExecutor, work: Callable[[_Item], _Outcome], items: Iterable[_Item]
    ) -> Iterator[_Outcome]:
        pending: deque[Future[_Outcome]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * self._workers.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def _arc(self, image: ImagePlan) -> SliceResult:
        data, damage = assemble(self._plan, image)
        reason = "; ".join(filter(None, (damage, image.obstacle)))
        try:
            pixels = self._corrector.arc(data)
        except Exception as error:  # noqa: BLE001 (the other slices must go on)
            pixels = self._corrector.zero_filled(data)
            reason = f"{reason or _explain(error, image)}; missing lines were left empty, so the image may be aliased"
        return SliceResult("uncorrected", reason, pixels, pixels)

    def _correct(self, image: ImagePlan, uncorrected: SliceResult) -> SliceResult:
        if uncorrected.reason:
            return uncorrected
        if self._stop.is_set():
            return replace(uncorrected, reason="the server shut down before this slice's turn")
        try:
            # Read again rather than kept, so that memory does not grow with the number of slices.
            result = self._corrector.correct(assemble(self._plan, image)[0], uncorrected.arc_image)
            if not np.isfinite(result.image).all():
                raise FloatingPointError("the corrected image is not finite")
        except Exception as error:  # noqa: BLE001 (the other slices must go on)
            return replace(uncorrected, reason=_explain(error, image))
        return result


def _explain(error: Exception, image: ImagePlan) -> str:
    if isinstance(error, InputError):
        return str(error)
    _log.error("slice %d failed", image.key.slice, exc_info=error)
    return f"a fault stopped this slice ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
