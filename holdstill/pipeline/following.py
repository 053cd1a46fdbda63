"""Use the time of the scan itself: find each stack's coarse motion from the trains that have arrived."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from holdstill.data import estimation_obstacle
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import ImageKey, ScanPlan
from holdstill.raw.stacks import check_stack_size, plan_stack

if TYPE_CHECKING:
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.early import Early
    from holdstill.pipeline.workers import Workers

_PAUSE_S = (
    3.0  # from the start of one estimate to the next, and before the first: a file that is sent at once gets none
)
_ENOUGH = 0.6  # of an image's lines; with fewer, the poses could go astray
_log = logging.getLogger(__name__)


class Following:
    """Each estimate takes its turn among the stacks of other scans, and is given up when this scan ends.

    Parameters
    ----------
    so_far
        Gives the plan of what has arrived, and the corrector for the settings asked so far.
    """

    def __init__(
        self, so_far: Callable[[], tuple[ScanPlan, Corrector]], workers: Workers, closed: threading.Event
    ) -> None:
        self._so_far, self._workers, self._closed = so_far, workers, closed
        self._found: dict[tuple[int, ...], tuple[tuple[ImageKey, ...], Early]] = {}
        self._idle, self._begun_s = threading.Lock(), 0.0

    def notice(self, n_lines: int, n_expected: int) -> None:
        """A train has ended, in an image that now has this many lines. This returns at once."""
        self._begun_s = self._begun_s or time.monotonic()
        due = n_lines >= _ENOUGH * n_expected and time.monotonic() >= self._begun_s + _PAUSE_S
        if due and self._idle.acquire(blocking=False):
            self._begun_s = time.monotonic()
            self._workers.stacks.submit(self._estimate, _ENOUGH * n_expected)

    def of(self, keys: tuple[ImageKey, ...]) -> Early | None:
        """The latest estimate for a stack of just these images."""
        return next((early for own, early in list(self._found.values()) if own == keys), None)

    def line_for(self, key: ImageKey) -> str:
        """The provisional line of the latest estimate that this image was in, or nothing."""
        return next((early.line for own, early in reversed(list(self._found.values())) if key in own), "")

    def _estimate(self, fewest_lines: float) -> None:
        from holdstill.pipeline.workers import StoppedError

        try:
            plan, corrector = self._so_far()
            newest = max(plan.groups, key=lambda group: max(plan.images[index].lines.max() for index in group.members))
            members = [index for index in newest.members if len(plan.images[index].lines) >= fewest_lines]
            check_stack_size(plan, newest.members)
            spread_on = partial(self._workers.spread_on, self._closed.is_set)
            slices = [
                assemble(plan, plan.images[index])
                for index in members
                if corrector.solves_stacks and not self._closed.is_set()
            ]
            faults = (damage or estimation_obstacle(data.shots, len(data.lines), data.grid) for data, damage in slices)
            if len(slices) == len(members) > 1 and not any(faults):
                stack = plan_stack(plan, members)
                early = corrector.estimate_early([data for data, _ in slices], stack, spread_on, self.of(stack.keys))
                self._found[plan.images[newest.members[0]].key] = stack.keys, early
                _log.info("%s", early.line)
        except (InputError, StoppedError):
            pass  # part of a scan may well be unusable
        except Exception:  # noqa: BLE001 (the stack is done from its start at the end, and any fault reported then)
            _log.debug("no early motion", exc_info=True)
        finally:
            self._idle.release()
