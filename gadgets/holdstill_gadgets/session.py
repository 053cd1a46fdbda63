"""One scan on one connection, as the gadget and the server both handle it."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from holdstill.data import SliceResult
from holdstill.errors import InputError
from holdstill.export.images import Quantiser, make_image
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION_HEAD, check_limit
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import RawScan
from holdstill_gadgets import request
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.wire import BrokenStreamError, Kind, Wire

if TYPE_CHECKING:
    from holdstill.chain import Workers
    from holdstill.corrector import Corrector

MACHINE_SETTINGS = ("weights", "device", "workers")  # a path, and this machine's resources
_HEADROOM = 1.1  # a corrected image is sharper, and so brighter in places, than the ARC image that sets the scale
_log = logging.getLogger(__name__)


class Session:
    """Receives a scan and answers it.

    Attributes
    ----------
    via_gadgetron
        The peer is Gadgetron's external node, which reads errors and pixels in other forms than a direct client.
    """

    def __init__(self, wire: Wire, settings: LiveSettings, reserve: Callable[[int], None] = lambda _: None) -> None:
        self.wire, self.settings, self._reserve = wire, settings, reserve
        self.via_gadgetron, self.peer_closed = False, False
        self._chain_text, self._asked = b"", dict[str, Any]()
        self._header: Header | None = None
        self._heads, self._samples = bytearray(), list[np.ndarray]()

    def begin(self, chain_text: bytes, header_text: bytes, fixed: tuple[str, ...]) -> None:
        """Take in the messages that open a scan. The chain may not change the `fixed` settings."""
        self._chain_text, self._header = chain_text, Header(header_text)
        self._asked = request.from_chain(chain_text)
        self.settings = request.merged(self.settings, self._asked, fixed)
        self.settings = request.merged(self.settings, request.from_header(self._header), MACHINE_SETTINGS)

    def receive(self) -> None:
        """Read up to the peer's close message. No flag in the data can be trusted to end a slice sooner."""
        while (message := self.wire.read()).kind != Kind.CLOSE:
            if message.kind == Kind.CHAIN_TEXT and self._header is None:
                self._chain_text, self.via_gadgetron = message.text, request.is_external_node(message.text)
            elif message.kind == Kind.HEADER:
                if self._header is not None:
                    raise InputError("a second header arrived; a connection carries one scan")
                self.begin(self._chain_text, message.text, MACHINE_SETTINGS)
            elif message.kind == Kind.TEXT:
                self.settings = request.merged(self.settings, request.from_json(message.text), MACHINE_SETTINGS)
            elif message.kind == Kind.QUERY and not self.via_gadgetron:
                self.wire.send_response(message.token, b"Holdstill answers no queries")
            elif message.kind == Kind.ACQUISITION and message.head is not None and message.values is not None:
                if self._header is None:
                    raise InputError("a readout arrived before the ISMRMRD header")
                check_limit("the number of readouts", len(self._samples) + 1)
                self._reserve(message.values.nbytes + 1024)
                self._heads += message.head.tobytes()
                self._samples.append(message.values)
        self.peer_closed = True

    def refuse(self, reason: str) -> NoReturn:
        """Raise `InputError`, once the first message has shown what kind of peer must be told."""
        with contextlib.suppress(BrokenStreamError):
            message = self.wire.read()
            self.via_gadgetron = message.kind == Kind.CHAIN_TEXT and request.is_external_node(message.text)
            self.peer_closed = message.kind == Kind.CLOSE
        raise InputError(reason)

    def scan(self) -> RawScan | None:
        """What has arrived; None before a header."""
        if self._header is None:
            return None
        return RawScan.in_memory(self._header, np.frombuffer(bytes(self._heads), ACQUISITION_HEAD), self._samples)

    def plan(self) -> ScanPlan | None:
        """None for a connection without a header, as when a client only asks for a stored noise scan."""
        scan = self.scan()
        if scan is None:
            return None
        # <distributed> gives each slice a connection of its own, and drops the node's configuration on the way.
        share = self.via_gadgetron and not self._asked and len(np.unique(scan.heads["idx"]["slice"])) == 1
        if share and self.settings.integer_images and self.settings.intensity_scale is None:
            n_slices = scan.header.number("encoding/encodingLimits/slice/maximum") or 0
            if n_slices:
                raise InputError("integer_images needs intensity_scale when slices are distributed, to share one scale")
        return plan_scan(scan, self.settings, one_of_many=share)

    def answer(
        self, plan: ScanPlan, corrector: Corrector, workers: Workers, stop: threading.Event | None = None
    ) -> None:
        """Send every ARC image, then each result as it is ready."""
        from holdstill.chain import Chain

        chain, quantiser, uncorrected = Chain(plan, corrector, workers, stop), None, []
        first: Iterable[SliceResult] = chain.arc_images()
        if self.settings.integer_images:
            bits = plan.scan.header.user_parameters.get("BitsStored", "")
            largest = 2 ** (int(bits) if bits in map(str, range(8, 16)) else 12) - 1
            dtype = "<u2" if self.via_gadgetron else "<i2"  # Gadgetron refuses the signed type that FIRE expects
            if self.settings.intensity_scale:
                quantiser = Quantiser(self.settings.intensity_scale, largest, dtype)
            else:
                first = list(first)
                quantiser = Quantiser.spanning((each.arc_image for each in first), largest, dtype, _HEADROOM)
        for index, result in enumerate(first):
            uncorrected.append(result)
            self.wire.send_image(make_image(plan, index, result, arc=True, quantiser=quantiser))
        statuses: Counter[str] = Counter()
        for index, result in enumerate(chain.results(uncorrected)):
            statuses[result.status] += 1
            self.wire.send_image(make_image(plan, index, result, arc=False, quantiser=quantiser))
        _log.info("scan done: %s%s", dict(statuses), f"; incomplete: {plan.incomplete}" if plan.incomplete else "")

    def fail(self, error: Exception) -> None:
        """Tell the peer, in the form it can read, and then hear it out: unread input would destroy the message."""
        self._samples = []
        if isinstance(error, InputError | OSError):
            text = f"Holdstill: {error}"
            _log.warning("%s", text)
        else:
            text = f"Holdstill failed: {type(error).__name__}: {error}"
            _log.error("the scan failed", exc_info=error)
        encoded = text[:2000].encode(errors="replace")
        with contextlib.suppress(OSError, BrokenStreamError):
            if self.via_gadgetron:
                self.wire.send_text(Kind.ERROR, encoded)
            else:
                self.wire.send_text(Kind.TEXT, b"ERROR    " + encoded + b"\0")
            while not self.peer_closed and not isinstance(error, BrokenStreamError):
                self.peer_closed = self.wire.read().kind == Kind.CLOSE
