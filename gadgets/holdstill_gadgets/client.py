"""Send a scan to `holdstill serve` or to Gadgetron, and collect the images."""

from __future__ import annotations

import contextlib
import re
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from holdstill.errors import InputError
from holdstill.export.images import Image, meta_of
from holdstill.raw.scan import RawScan
from holdstill_gadgets.pacing import Pacer
from holdstill_gadgets.request import FAILED, NO_IMAGES
from holdstill_gadgets.wire import BrokenStreamError, Kind, Wire

_BLOCK = 256
_HARMLESS = ("DEBUG ", "INFO ", "WARNING ")  # Gadgetron's texts carry no level, and are always errors


def send_scan(
    scan: RawScan,
    address: tuple[str, int],
    chain: str | bytes,
    timeout_s: float,
    notify: Callable[[str], None],
    pacer: Pacer | None = None,
) -> Iterator[Image]:
    """The answer's images as they come. `chain` is a name that the server knows, or a chain's text.

    `notify` is given the server's harmless texts, the notes on its first image, and each provisional line.

    Raises `InputError` with the server's own words if it refuses the scan, and `OSError` if it fails or breaks off.
    """
    try:
        connection = socket.create_connection(address, 10)
    except OSError as error:
        raise InputError(f"cannot connect to {address[0]}:{address[1]}: {error.strerror or error}") from None
    with connection, ThreadPoolExecutor(1) as background:
        connection.settimeout(timeout_s + (pacer.duration_s if pacer else 0))
        wire = Wire(connection)
        sending = background.submit(_send_all, wire, connection, scan, chain, pacer)
        try:
            yield from _receive(wire, notify)
        except (BrokenStreamError, ConnectionError) as error:
            raise ConnectionError(f"the server's answer broke off: {error}") from None
        finally:
            if pacer:
                pacer.stop()
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            if isinstance(fault := sending.exception(), InputError):
                raise fault


def _send_all(wire: Wire, connection: socket.socket, scan: RawScan, chain: str | bytes, pacer: Pacer | None) -> None:
    try:
        wire.send_text(*((Kind.CHAIN_NAME, chain.encode()) if isinstance(chain, str) else (Kind.CHAIN_TEXT, chain)))
        wire.send_text(Kind.HEADER, _without_version(scan.header.content))
        for indices in np.array_split(np.arange(len(scan.heads)), len(scan.heads) // _BLOCK + 1):
            for index, head, samples in zip(indices, scan.heads[indices], scan.samples(indices), strict=True):
                if pacer:
                    pacer.wait_for(index)
                wire.send_acquisition(head, samples)
        wire.send(Kind.CLOSE)
    except InputError:
        connection.shutdown(socket.SHUT_RDWR)  # without a close, so that the server does not take the scan as whole
        raise


def _without_version(header: bytes) -> bytes:
    """Gadgetron's external nodes hang on any version but their own. The schema has no other element of that name."""
    return re.sub(rb"<((?:\w+:)?version)>[^<]*</\1>", b"", header, count=1)


def _receive(wire: Wire, notify: Callable[[str], None]) -> Iterator[Image]:
    n_images, text, told = 0, "", set[str]()
    while (message := wire.read()).kind != Kind.CLOSE:
        if message.kind == Kind.IMAGE and message.head is not None and message.values is not None:
            image = Image(message.head, message.text, message.values)
            meta = meta_of(image)
            for note in (*meta.get("holdstill_notes", []) * (not n_images), *meta.get("holdstill_provisional", ())):
                if note not in told:
                    told.add(note)
                    notify(note)
            n_images += 1
            yield image
        elif message.kind in (Kind.TEXT, Kind.ERROR):
            text = "".join(each if each.isprintable() else " " for each in message.text.decode(errors="replace"))
            if not text.startswith(_HARMLESS):
                kind = OSError if n_images or FAILED in text else InputError
                raise kind(f"the server reports: {text.removeprefix('ERROR').strip()}")
            notify(text)
    if not n_images and text.startswith(f"INFO     {NO_IMAGES}"):
        raise InputError(f"the server reports: {text.removeprefix('INFO').strip()}")
    if not n_images:
        raise ConnectionError("it closed without an image or an error; see the server's log")
