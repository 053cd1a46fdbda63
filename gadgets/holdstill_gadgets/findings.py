"""What is known of a scan while its results come in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from holdstill.data import SliceResult
from holdstill.export.provenance import provenance
from holdstill.export.report import members_of_stacks, sum_up
from holdstill.raw.plan import ScanPlan
from holdstill.settings import Settings


class Findings:
    """Takes results in the plan's order.

    Attributes
    ----------
    report
        The provenance and the finished stacks; with the last result, the whole report.
    n_ready
        How many of `results` can leave. A slice that was solved with its stack waits for that stack's line.
    """

    def __init__(self, plan: ScanPlan, settings: Settings, note: str) -> None:
        self._plan, self._settings, self._note = plan, settings, note
        self._open = dict(enumerate(members_of_stacks(plan)))
        self.results, self.n_ready = list[SliceResult](), 0
        self.report: dict[str, Any] = {"provenance": provenance(settings), "stacks": []}

    def add(self, burst: Sequence[SliceResult]) -> None:
        self.results += burst
        count, total = len(self.results), len(self._plan.images)
        finished = {place: members for place, members in self._open.items() if max(members) < count}
        if finished:
            # Only these stacks' entries are used, so any result can stand in for those still to come.
            first = self.results[0]
            blank = SliceResult("uncorrected", "", first.arc_image, first.arc_image)
            wanted = range(total) if count == total else {index for each in finished.values() for index in each}
            results = [self.results[index] if index in wanted else blank for index in range(total)]
            report = sum_up(self._plan, results, self._settings, self._note).report
            self.report["stacks"] += [report["stacks"][place] for place in finished]
            self.report = report if count == total else self.report
            self._open = {place: members for place, members in self._open.items() if place not in finished}
        waiting = (n for each in self._open.values() for n in each if n < count and self.results[n].search == "stack")
        self.n_ready = min(waiting, default=count)
