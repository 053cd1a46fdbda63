"""Use the time of the scan itself: slices that are complete get their ARC image while later ones still arrive."""

from __future__ import annotations

import contextlib
import logging
import pickle
import threading
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from holdstill.errors import InputError
from holdstill.pipeline.following import Following
from holdstill.raw.assembly import assemble, echo_spacing_s
from holdstill.raw.header import Header
from holdstill.raw.layout import flagged
from holdstill.raw.plan import ImageKey, ImagePlan, ScanPlan

if TYPE_CHECKING:
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.uncorrected import Slice
    from holdstill.pipeline.workers import Workers

_log = logging.getLogger(__name__)


class Ahead:
    """Only the whole scan tells how to read it. So an early result counts only if the final plan would give the same.

    Parameters
    ----------
    so_far
        Gives the plan of what has arrived, and the corrector for the settings asked so far.

    Attributes
    ----------
    motion
        Does the same for the motion.
    """

    def __init__(self, so_far: Callable[[], tuple[ScanPlan, Corrector]], workers: Workers) -> None:
        self._so_far, self._workers, self._closed = so_far, workers, threading.Event()
        self.motion = Following(so_far, workers, self._closed)
        self._early: dict[ImageKey, tuple[bytes, Slice]] = {}
        self._counts, self._fewest = Counter[tuple[int, ...]](), 0
        self._latest: tuple[int, ...] = ()
        self._lock, self._due, self._looking = threading.Lock(), False, False

    def notice(self, head: np.ndarray, header: Header) -> None:
        """A readout has arrived. This returns at once.

        Not every converter flags a slice's last line, so the end of any train counts once its image is nearly full.
        """
        image = tuple(int(head["idx"][name]) for name in ImageKey._fields[1:])
        if not self._fewest:
            with contextlib.suppress(InputError):
                first, last, _ = (encoding := header.encoding(0)).limits.get("kspace_encoding_step_1", (0, 0, 0))
                self._fewest = (last - first or encoding.encoded.matrix[0]) // encoding.acceleration
        left_a_full_one = image != self._latest and self._counts[self._latest] >= max(self._fewest, 1)
        if image != self._latest and self._fewest:
            self.motion.notice(self._counts[self._latest], self._fewest)
        self._latest = image
        self._counts[image] += 1
        if left_a_full_one or flagged(head, "LAST_IN_SLICE"):
            with self._lock:
                self._due, idle, self._looking = True, not self._looking, True
            if idle:
                self._workers.quick.submit(self._look_while_due)

    def close(self) -> None:
        """Begin nothing more."""
        self._closed.set()

    def take(self, plan: ScanPlan, image: ImagePlan, corrector: Corrector) -> Slice | None:
        """The early result for an image of the final plan, if there is one that holds."""
        basis, scanned = self._early.pop(image.key, (b"", None))
        return scanned if scanned and basis == _basis(plan, image, corrector) else None

    def _look_while_due(self) -> None:
        while True:
            with self._lock:
                self._looking, self._due = self._due and not self._closed.is_set(), False
                if not self._looking:
                    return
            self._look()

    def _look(self) -> None:
        try:
            plan, corrector = self._so_far()
            for image in plan.images:
                if self._closed.is_set() or image.obstacle:
                    continue
                basis = _basis(plan, image, corrector)
                if basis != self._early.get(image.key, (b"",))[0]:
                    data, damage = assemble(plan, image)
                    if not damage:
                        self._early[image.key] = basis, corrector.arc(data)
        except InputError:
            pass  # part of a scan may well be unusable
        except Exception:  # noqa: BLE001 (the slice is done again at the end, and its fault reported then)
            _log.debug("no early image", exc_info=True)


def _basis(plan: ScanPlan, image: ImagePlan, corrector: Corrector) -> bytes:
    """All that an image's ARC result depends on, beside the readouts themselves."""
    readouts = image.lines, image.shots, image.trains.evidence, image.calibration, image.phase_correction
    parts = image.encoding, image.placement, image.obstacle, *readouts, plan.noise, corrector.settings.model_dump_json()
    return pickle.dumps((parts, echo_spacing_s(plan, image)))
