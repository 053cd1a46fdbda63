"""The one chain of stages that replay, the gadget and the server all run."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from typing import TypeVar

import numpy as np

from holdstill.data import SliceResult
from holdstill.errors import InputError, lacks_memory, one_line
from holdstill.export.report import members_of_stacks
from holdstill.pipeline.ahead import Ahead
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.early import Live
from holdstill.pipeline.progress import Tell, Tracker, tell_nobody
from holdstill.pipeline.uncorrected import Slice, fields_of
from holdstill.pipeline.workers import StoppedError, Workers
from holdstill.quality.signal import without_signal
from holdstill.raw.assembly import assemble
from holdstill.raw.given import Given
from holdstill.raw.kinds import usual
from holdstill.raw.plan import ImagePlan, ScanPlan
from holdstill.raw.stacks import check_stack_size, echo_sets, plan_stack

_log = logging.getLogger(__name__)
_Outcome = TypeVar("_Outcome")
_WATCH_S = 0.1
_ARC_SHARE = 0.08  # of the work on a slice
_STOPPED = "the server shut down before this slice was corrected"


class Chain:
    """One scan's way through `method.py`. A fault in one slice or stack loses nothing.

    Leaving it as a context ends any work that is still under way.

    Parameters
    ----------
    stop
        Once it is set, whatever is not yet corrected comes back uncorrected.
    watch
        Called while the chain waits. If it raises an exception, the work ends and the exception is passed on.
    ahead
        Has the ARC images that were made, and the motion that was found, while the scan was arriving.
    announce
        Is given each stack's provisional line, in another thread.
    given
        What the settings' own files hold. The chain opens none itself, so no client can make a server read one.
    """

    def __init__(
        self,
        plan: ScanPlan,
        corrector: Corrector,
        workers: Workers,
        stop: threading.Event | None = None,
        watch: Callable[[], None] = lambda: None,
        *,
        tell: Tell = tell_nobody,
        ahead: Ahead | None = None,
        announce: Callable[[str], None] | None = None,
        given: Given | None = None,
    ) -> None:
        if given is None and (names := corrector.settings.own_files()):
            raise InputError(f"the setting {next(iter(names))} is for one recorded scan, and cannot be used live")
        self._given = given or Given()
        self._tracker, self._ahead, self._announce = Tracker(tell), ahead, announce
        # Each holds what is solved together: for every slice, its echoes.
        self._heads = [list(zip(*echoes, strict=True)) for echoes in echo_sets(plan)]
        self._heads = self._heads if corrector.solves_stacks else [[each] for head in self._heads for each in head]
        for head in self._heads:
            check_stack_size(plan, [echoes[0] for echoes in head])
        self._plan, self._corrector, self._workers, self._watch = plan, corrector, workers, watch
        self._stop, self._abandoned = stop or threading.Event(), threading.Event()
        if usable := next((image for image in plan.images if not image.obstacle), None):
            corrector.check(
                usual(plan.scan.heads["active_channels"][usable.lines]), usable.shots, usable.placement.grid
            )

    def __enter__(self) -> Chain:
        return self

    def __exit__(self, *_: object) -> None:
        self._abandoned.set()

    def arc_images(self) -> Iterator[Slice]:
        """The slices with their uncorrected images, in the plan's order."""
        slices = self._in_order(self._workers.quick.submit(self._arc, image) for image in self._plan.images)
        return self._without_shading(slices) if self._corrector.settings.bias_correction else slices

    def results(self, slices: Iterable[Slice]) -> Iterator[SliceResult]:
        """What becomes of each of `arc_images`, in the same order."""
        return (result for burst in self.bursts(slices) for result in burst)

    def bursts(self, slices: Iterable[Slice]) -> Iterator[list[SliceResult]]:
        """`results`, with those that are known at the same time in one list."""
        finished, index = dict[int, SliceResult](), 0
        for results in self._in_order(self._start_groups(slices)):
            finished |= results
            burst = [finished.pop(each) for each in takewhile(finished.__contains__, count(index))]
            index += len(burst)
            yield burst

    def _without_shading(self, slices: Iterable[Slice]) -> Iterator[Slice]:
        """A stack's slices wait for each other. All its echoes and repetitions get the field of the first."""
        by_last, fields = {max(group.members): group.members for group in self._plan.groups}, dict[bytes, np.ndarray]()
        waiting, ready, next_index = dict[int, Slice](), dict[int, Slice](), 0
        for index, waiting[index] in enumerate(slices):
            if members := by_last.get(index):
                own, places = (
                    [waiting.pop(each) for each in members],
                    [self._plan.images[each].geometry for each in members],
                )
                where = np.r_[[[*each.corner, *each.read, *each.phase] for each in places]].round(2).tobytes()
                where += repr((own[0].data.output, places[0].known or self._plan.images[index].key.slice)).encode()
                if where not in fields:
                    fields[where] = fields_of(own, np.array([each.centre @ places[0].normal for each in places]))
                ready |= {
                    n: replace(each, field=field) for n, each, field in zip(members, own, fields[where], strict=True)
                }
            while next_index in ready:
                yield ready.pop(next_index)
                next_index += 1

    def _start_groups(self, slices: Iterable[Slice]) -> Iterator[Future[dict[int, SliceResult]]]:
        """Each stack or lone slice begins when the last of its ARC images is there."""
        by_last, corrects = (
            {max(map(max, head)): head for head in self._heads},
            self._corrector.settings.method != "arc",
        )
        waiting, signals, empty = dict[int, Slice](), list[bool](), dict[int, Slice]()
        for index, waiting[index] in enumerate(slices):
            signals.append(waiting[index].has_signal)
            usable = []
            for echoes in ({each: waiting.pop(each) for each in indices} for indices in by_last.get(index, ())):
                if any(each.obstacle for each in echoes.values()) or not corrects:
                    yield self._workers.slow.submit(self._alone, echoes)
                elif any(each.has_signal for each in echoes.values()):
                    usable.append(echoes)
                else:
                    empty |= echoes
            if len(usable) > 1:
                yield self._workers.stacks.submit(self._together, usable)
            elif usable:
                yield self._workers.slow.submit(self._alone, usable[0])
        if empty:
            yield self._workers.quick.submit(self._without_signal, empty, signals)

    def _without_signal(self, empty: dict[int, Slice], signals: list[bool]) -> dict[int, SliceResult]:
        """Slices that belong to no stack are taken to lie in the order of their counters."""
        self._part(len(empty))("ARC", 1)
        return {
            index: empty[index].delivered(without_signal(empty[index].shaded_image, number, [signals[n] for n in row]))
            for row in members_of_stacks(self._plan)
            for number, index in enumerate(row)
            if index in empty
        }

    def _in_order(self, futures: Iterable[Future[_Outcome]]) -> Iterator[_Outcome]:
        """Only a few are started ahead, so that memory does not grow with the scan."""
        pending: deque[Future[_Outcome]] = deque()

        def first() -> _Outcome:
            while not wait([pending[0]], _WATCH_S).done:
                self._watch()
            return pending.popleft().result()

        try:
            for future in futures:
                pending.append(future)
                while len(pending) > 2 * self._workers.count:
                    yield first()
            while pending:
                yield first()
        finally:
            for future in pending:
                future.cancel()

    def _arc(self, image: ImagePlan) -> Slice:
        early = self._ahead and self._ahead.take(self._plan, image, self._corrector)
        scanned = early or self._arc_now(image)
        self._tracker.part(_ARC_SHARE / len(self._plan.images))("ARC", 1)
        return scanned

    def _arc_now(self, image: ImagePlan) -> Slice:
        data, damage = assemble(self._plan, image)
        data = self._given.in_slice(data, image.key)
        reason = "; ".join(filter(None, (damage, image.obstacle)))
        try:
            scanned = self._corrector.arc(data)
        except Exception as error:  # noqa: BLE001 (the other slices must go on)
            scanned = self._corrector.zero_filled(data)
            cause = reason or _explain(error, f"slice {image.number}", "this slice")
            reason = f"{cause}; missing lines were left empty, so the image may be aliased"
        return replace(scanned, obstacle=reason or scanned.obstacle)

    def _together(self, head: list[dict[int, Slice]]) -> dict[int, SliceResult]:
        """`head` has each slice's echoes."""
        echoes = [dict(each) for each in zip(*(own.items() for own in head), strict=True)]
        slices = {index: scanned for echo in echoes for index, scanned in echo.items()}
        try:
            stacks = [plan_stack(self._plan, list(echo)) for echo in echoes]
            stacks[0] = self._given.in_stack(stacks[0])
            early = self._ahead.motion.of(stacks[0].keys) if self._ahead else None
            live = Live(early, self._announce) if self._announce else None
            spread_on = partial(self._workers.spread_on, lambda: self._stopping)
            by_echo = [list(echo.values()) for echo in echoes]
            results = self._corrector.correct_stack(by_echo, stacks, spread_on, self._part(len(slices)), live)
            return dict(zip(slices, results, strict=True))
        except StoppedError:
            return {index: scanned.uncorrected(_STOPPED) for index, scanned in slices.items()}
        except Exception as error:  # noqa: BLE001 (each slice can still be corrected by itself)
            remark = f"corrected in-plane only: {_explain(error, 'a stack', 'motion estimation for the stack')}"
        futures = [self._workers.slow.submit(self._alone, own) for own in head]
        return {index: result.remarked(remark) for future in futures for index, result in future.result().items()}

    def _alone(self, echoes: dict[int, Slice]) -> dict[int, SliceResult]:
        hindered = any(each.obstacle for each in echoes.values())
        if self._stopping and not hindered:
            return {index: scanned.uncorrected(_STOPPED) for index, scanned in echoes.items()}
        try:
            return dict(zip(echoes, self._corrector.correct_echoes(list(echoes.values())), strict=True))
        except Exception as error:  # noqa: BLE001 (the other slices must go on)
            reason = _explain(error, f"slice {self._plan.images[min(echoes)].number}", "this slice")
            return {index: scanned.uncorrected(reason) for index, scanned in echoes.items()}
        finally:
            corrects = not hindered and self._corrector.settings.method != "arc"
            self._part(len(echoes))("slice by slice" if corrects else "ARC", 1)

    def _part(self, n_slices: int) -> Tell:
        return self._tracker.part((1 - _ARC_SHARE) * n_slices / len(self._plan.images))

    @property
    def _stopping(self) -> bool:
        return self._stop.is_set() or self._abandoned.is_set()


def _explain(error: Exception, logged_name: str, name: str) -> str:
    if isinstance(error, InputError) or lacks_memory(error):
        return one_line(error) or ""
    _log.error("%s failed", logged_name, exc_info=error)
    return f"a fault stopped {name} ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
