"""One scan on one connection, as the gadget and the server both handle it."""

from __future__ import annotations

import contextlib
import logging
import socket
import threading
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from holdstill.data import SliceResult
from holdstill.errors import InputError, one_line
from holdstill.export.images import make_image
from holdstill.pipeline.ahead import Ahead
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION_HEAD, check_limit
from holdstill.raw.measurements import Measurement, is_preparation
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import RawScan
from holdstill_gadgets import request
from holdstill_gadgets.findings import Findings
from holdstill_gadgets.integers import choose_quantiser
from holdstill_gadgets.noise_store import NoiseStore
from holdstill_gadgets.request import MACHINE_SETTINGS, LiveSettings
from holdstill_gadgets.wire import BrokenStreamError, Kind, Wire

if TYPE_CHECKING:
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.uncorrected import Slice
    from holdstill.pipeline.workers import Workers

_DEALT_BY = ("slice", "repetition", "contrast", "set", "phase")
_SLICES_DEALT = "the slices were dealt to separate workers, so each was corrected in-plane only"
_NOTHING_CAME = (
    "the scan has no image lines, as no readouts arrived. A gadget in front may have kept them: NoiseAdjustGadget "
    "keeps a noise scan, and PCACoilGadget every slice of under 100 readouts that lacks the flag LAST_IN_SLICE"
)
_MOST_NOTES = 100
_QUIET_S = 3.0
_log = logging.getLogger(__name__)


class Session:
    """Receives a scan and answers it.

    Attributes
    ----------
    via_gadgetron
        The peer is Gadgetron's external node, which reads errors and pixels in other forms than a direct client.
    notes
        What the peer asked for in vain. They are logged, and join the plan's.
    """

    def __init__(
        self,
        wire: Wire,
        settings: LiveSettings,
        temporary_folder: Callable[[], Path],
        reserve: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Noise scans go to `temporary_folder`, unless the settings name another."""
        self.wire, self.settings, self._reserve = wire, settings, reserve
        self._noise_store = NoiseStore(lambda: self.settings.noise_folder or temporary_folder())
        self._kept_noise: Measurement | None = None
        self.via_gadgetron, self.peer_closed = False, False
        self._chain_text, self._asked, self.notes = b"", dict[str, Any](), list[str]()
        self._header: Header | None = None
        self._readouts: list[tuple[bytes, np.ndarray]] = []
        self._ahead: Ahead | None = None

    def begin(self, chain_text: bytes, header_text: bytes, fixed: tuple[str, ...]) -> None:
        """Take in the messages that open a scan. The chain may not change the `fixed` settings."""
        self._chain_text, self._header = chain_text, Header(header_text)
        self._asked = request.from_chain(chain_text)
        self._note(request.chain_notes(chain_text))
        self._adopt(self._asked, "the chain", fixed)
        request.refuse_misspelt(self._asked)
        self._adopt(request.from_header(self._header), "the header", MACHINE_SETTINGS)
        self._kept_noise = self._noise_store.named_by(self._header)

    def _adopt(self, asked: dict[str, Any], source: str, fixed: tuple[str, ...]) -> None:
        self._note(request.unknown_notes(asked, source))
        self.settings = request.merged(self.settings, asked, fixed)

    def _note(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.notes and len(self.notes) < _MOST_NOTES:
                self.notes.append(note)
                _log.warning("%s", note)

    def work_ahead(self, corrector: Corrector, workers: Workers) -> None:
        """From now on, begin on slices that seem complete. Any thread may call this."""

        def so_far() -> tuple[ScanPlan, Corrector]:
            plan = self.plan()
            assert plan
            return plan, corrector.with_settings(self.settings)

        self._ahead = Ahead(so_far, workers)

    def receive(self) -> None:
        """Read up to the peer's close message. No flag in the data can be trusted to end a slice sooner."""
        try:
            self._receive()
        finally:
            if self._ahead:
                self._ahead.close()

    def _receive(self) -> None:
        while (message := self.wire.read()).kind != Kind.CLOSE:
            if message.kind == Kind.CHAIN_TEXT and self._header is None:
                self._chain_text, self.via_gadgetron = message.text, request.is_external_node(message.text)
            elif message.kind == Kind.CHAIN_NAME:
                self._note(request.chain_notes(message.text))
            elif message.kind == Kind.HEADER:
                if self._header is not None:
                    raise InputError("a second header arrived; a connection carries one scan")
                self.begin(self._chain_text, message.text, MACHINE_SETTINGS)
            elif message.kind == Kind.TEXT:
                self._adopt(request.from_json(message.text), "the JSON", MACHINE_SETTINGS)
            elif message.kind == Kind.QUERY and not self.via_gadgetron:
                self.wire.send_response(message.token, b"Holdstill answers no queries")
            elif message.kind == Kind.ACQUISITION and message.head is not None and message.values is not None:
                if self._header is None:
                    raise InputError("a readout arrived before the ISMRMRD header")
                check_limit("the number of readouts", len(self._readouts) + 1)
                self._reserve(message.values.nbytes + 1024)
                self._readouts.append((message.head.tobytes(), message.values))
                if self._ahead:
                    self._ahead.notice(message.head, self._header)
        self.peer_closed = True

    def refuse(self, reason: str) -> NoReturn:
        """Raise `OSError`, once the first message has shown what kind of peer must be told."""
        with contextlib.suppress(BrokenStreamError):
            message = self.wire.read()
            self.via_gadgetron = message.kind == Kind.CHAIN_TEXT and request.is_external_node(message.text)
            self.peer_closed = message.kind == Kind.CLOSE
        raise OSError(reason)

    def scan(self) -> RawScan | None:
        """What has arrived; None before a header."""
        if self._header is None:
            return None
        readouts = self._readouts.copy()  # more may be arriving
        heads = np.frombuffer(b"".join(head for head, _ in readouts), ACQUISITION_HEAD)
        scan = RawScan.in_memory(self._header, heads, [samples for _, samples in readouts])
        return scan.with_noise_of(self._kept_noise) if self._kept_noise else scan

    def keep_preparation(self) -> bool:
        """Whether a noise scan or an adjustment arrived. It gives no images, and a scanner must get no error for it."""
        scan = self.scan()
        if scan is None or not is_preparation(scan.as_measurement()):
            return False
        kept = self._noise_store.keep(scan)
        if not (kept or scan.header.is_prescan):
            return False  # no scan could use it, so its sender is told so
        text = request.NO_IMAGES + "; its noise is kept for the scans that name it" * kept
        _log.info("%s", text)
        if not self.via_gadgetron:
            self.wire.send_text(Kind.TEXT, f"INFO     {text}\0".encode())
        return True

    def plan(self) -> ScanPlan | None:
        """None for a connection without a header, as when a client only asks for a stored noise scan."""
        scan = self.scan()
        if scan is None:
            return None
        if self.via_gadgetron and not len(scan.heads):
            raise InputError(_NOTHING_CAME)
        # <distributed> gives each share a connection of its own, and drops the node's configuration on the way.
        counters = _DEALT_BY if request.is_bare(self._chain_text) else _DEALT_BY[:1]
        dealt = [name for name in counters if self.via_gadgetron and not self._asked and _is_one_of_many(scan, name)]
        if dealt and self.settings.integer_images and self.settings.intensity_scale is None:
            raise InputError(
                f"integer_images needs intensity_scale when {dealt[0]}s are distributed, to share one scale"
            )
        plan = plan_scan(scan, self.settings, one_of_many=bool(dealt))
        return replace(plan, notes=(*plan.notes, *self.notes, *[_SLICES_DEALT] * ("slice" in dealt)))

    def answer(
        self, plan: ScanPlan, corrector: Corrector, workers: Workers, stop: threading.Event | None = None
    ) -> None:
        """Send every ARC image, then each result as it is ready, with the verdict as soon as that is known."""
        from holdstill.pipeline.chain import Chain

        provisional, slices = deque[str](), list["Slice"]()

        def watch() -> None:
            self._announce(provisional)
            # After a probe an image is owed, and only now is there one to send whatever happens.
            self.wire.check_peer(probe=len(slices) == len(plan.images))

        with Chain(plan, corrector, workers, stop, watch, ahead=self._ahead, announce=provisional.append) as chain:
            first: Iterable[Slice] = chain.arc_images()
            quantiser, findings = None, Findings(plan, corrector.settings, corrector.device_note)
            if self.settings.integer_images:
                first = first if self.settings.intensity_scale else list(first)
                arc_images = (each.image for each in first)
                quantiser = choose_quantiser(self.settings, plan.scan.header, arc_images, signed=not self.via_gadgetron)

            def send(index: int, result: SliceResult, *, arc: bool, so_far: str = "") -> None:
                report = findings.report
                image = make_image(
                    replace(plan, notes=tuple(report.get("notes", plan.notes))),
                    index,
                    result,
                    self.settings.method,
                    arc=arc,
                    quantiser=quantiser,
                    verdict=report.get("verdict", ""),
                    provisional=so_far,
                    turn_upright=self.settings.upright_images,
                    report=report,
                    timed=True,
                )
                self.wire.send_image(image)

            for index, scanned in enumerate(first):
                slices.append(scanned)
                so_far = self._ahead.motion.line_for(plan.images[index].key) if self._ahead else ""
                send(index, scanned.uncorrected(), arc=True, so_far=so_far)
            n_sent, as_text = 0, self.settings.verdict_as_text and not self.via_gadgetron  # Gadgetron takes no text
            try:
                for burst in chain.bursts(slices):
                    self._announce(provisional)
                    findings.add(burst)
                    while n_sent < findings.n_ready:
                        send(n_sent, findings.results[n_sent], arc=False)
                        n_sent += 1
                        if as_text and "verdict" in findings.report:  # not sooner, as an image may have been owed
                            as_text = False
                            self.wire.send_text(Kind.TEXT, f"INFO     {findings.report['verdict']}\0".encode())
            finally:
                if self.wire.owes_an_image:
                    with contextlib.suppress(OSError):
                        send(
                            n_sent, slices[n_sent].uncorrected("the scan failed before this slice was done"), arc=False
                        )
        statuses = Counter(result.status for result in findings.results)
        _log.info("scan done: %s %s", dict(statuses), findings.report["verdict"])

    def _announce(self, lines: deque[str]) -> None:
        while lines:
            _log.info("%s", line := lines.popleft())
            if self.settings.provisional_as_text and not self.via_gadgetron and not self.wire.owes_an_image:
                self.wire.send_text(Kind.TEXT, f"INFO     {line}\0".encode())

    def fail(self, error: Exception, peer: socket.socket | None = None) -> None:
        """Tell the peer, in the form it can read, and hear it out: unread input would destroy the message.

        With the `peer`'s socket, even a stream that cannot be parsed is heard out.
        """
        self._readouts, self._ahead, self._kept_noise = [], None, None
        traceback.clear_frames(error.__traceback__)  # they may hold the very memory that ran out
        if (cause := one_line(error)) is None:
            text = f"{request.FAILED}: {type(error).__name__}: {error}"
            _log.error("the scan failed", exc_info=error)
        else:
            text = "; ".join(
                [f"{'Holdstill' if isinstance(error, InputError) else request.FAILED}: {cause}", *self.notes]
            )
            _log.warning("%s", text)
        broken, encoded = (
            isinstance(error, BrokenStreamError | ConnectionAbortedError),
            text[:2000].encode(errors="replace"),
        )
        if broken and self.via_gadgetron and self._header is None:
            _log.warning("no header came: Gadgetron does that when the header's <version> is not its own; remove it")
        with contextlib.suppress(OSError):
            if self.via_gadgetron:
                # On an error Gadgetron stops reading from its client, which aborts if it is still sending.
                if (broken or not self._read_to_close()) and peer:
                    _discard_until_quiet(peer)
                self.wire.send_text(Kind.ERROR, encoded)
            else:
                self.wire.send_text(Kind.TEXT, b"ERROR    " + encoded + b"\0")
                if not broken:
                    self._read_to_close()

    def _read_to_close(self) -> bool:
        with contextlib.suppress(BrokenStreamError):
            while not self.peer_closed:
                self.peer_closed = self.wire.read().kind == Kind.CLOSE
        return self.peer_closed


def _is_one_of_many(scan: RawScan, counter: str) -> bool:
    """Whether the readouts have one value of a counter for which the header promises several."""
    largest = scan.header.number(f"encoding/encodingLimits/{counter}/maximum")
    return bool(largest) and len(np.unique(scan.heads["idx"][counter])) == 1


def _discard_until_quiet(peer: socket.socket) -> None:
    """After a message of unknown length, a close cannot be told from data."""
    timeout_s = peer.gettimeout()
    peer.settimeout(min(timeout_s or _QUIET_S, _QUIET_S))
    with contextlib.suppress(OSError):
        while peer.recv(1 << 20):
            pass
    peer.settimeout(timeout_s)
