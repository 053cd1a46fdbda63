"""How far a scan's correction has come."""

from __future__ import annotations

import threading
from collections.abc import Callable

# Is given the stage that is under way, and the share of the work that is done, from 0 to 1.
Tell = Callable[[str, float], None]


def tell_nobody(stage: str, done: float) -> None:
    """The `Tell` of work that nobody watches."""


class Tracker:
    """Adds up the parts of some work, which threads do side by side."""

    def __init__(self, tell: Tell) -> None:
        self._tell, self._done, self._lock = tell, 0.0, threading.Lock()

    def part(self, share: float) -> Tell:
        """For a part that is this share of the whole."""
        reached = 0.0

        def tell(stage: str, done: float) -> None:
            nonlocal reached
            with self._lock:
                self._done += share * max(done - reached, 0)
                reached = max(done, reached)
                self._tell(stage, min(self._done, 1.0))

        return tell
