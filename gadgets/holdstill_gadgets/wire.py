"""MRD messages on a socket."""

from __future__ import annotations

import contextlib
import math
import selectors
import socket
import struct
import threading
import time

import numpy as np

from holdstill.export.images import Image
from holdstill.raw.layout import ACQUISITION_HEAD
from holdstill.raw.messages import (
    MOST_MESSAGE_BYTES,
    MOST_TEXT_BYTES,
    NAME_BYTES,
    BrokenStreamError,
    Kind,
    Message,
    MessageReader,
)

__all__ = ["MOST_MESSAGE_BYTES", "MOST_TEXT_BYTES", "BrokenStreamError", "Kind", "Message", "Wire"]

_GRACE_S, _LOOK_S = 5.0, 0.1


class Wire(MessageReader):
    """One end of a connection. One thread may read while another writes.

    Once `stopping` is set, a peer that is slow to take its messages is waited for `_GRACE_S` in all.
    """

    def __init__(self, connection: socket.socket, stopping: threading.Event | None = None) -> None:
        super().__init__()
        self._socket, self._sent_ahead, self._torn = connection, 0, False
        self._stopping, self._grace_s = stopping, _GRACE_S

    def _receive(self, most_bytes: int) -> bytes:
        try:
            part = self._socket.recv(most_bytes)
        except TimeoutError:
            raise BrokenStreamError(f"nothing arrived for {self._socket.gettimeout():g} s") from None
        except OSError as error:
            raise BrokenStreamError(f"the connection broke ({error.strerror})") from None
        if not part:
            raise BrokenStreamError("the connection ended without a close message")
        return part

    def send(self, kind: Kind, *parts: bytes) -> None:
        """Raises `OSError` when the peer has left, and at once for every message after one that did not get through."""
        if self._torn or (self._sent_ahead and kind != Kind.IMAGE):
            raise BrokenPipeError("an earlier message was left unfinished")
        content, self._sent_ahead = b"".join([struct.pack("<H", kind), *parts])[self._sent_ahead :], 0
        self._torn = True
        if self._stopping is None:
            self._socket.sendall(content)
        else:
            self._send_watching(memoryview(content), self._stopping)
        self._torn = False

    def _send_watching(self, rest: memoryview, stopping: threading.Event) -> None:
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_WRITE)
            idle_s = 0.0
            while rest:
                started = time.monotonic()
                has_room = selector.select(_LOOK_S)
                waited_s = time.monotonic() - started
                self._grace_s -= waited_s * stopping.is_set()
                if has_room:
                    rest, idle_s = rest[self._socket.send(rest) :], 0
                elif (idle_s := idle_s + waited_s) > (self._socket.gettimeout() or math.inf):
                    raise TimeoutError("the peer stopped taking its images")
                if rest and self._grace_s < 0:
                    raise TimeoutError("the server shut down before the peer had taken its images")

    @property
    def owes_an_image(self) -> bool:
        """Whether `check_peer` has begun one."""
        return bool(self._sent_ahead)

    def check_peer(self, *, probe: bool = True) -> None:
        """Raise `OSError` if the peer has left. After a `probe`, the next message to be sent must be an image.

        A peer that has only stopped sending looks the same as one that has left, until it is sent something. So the
        image's first byte goes ahead of it.
        """
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            ended = bool(selector.select(0)) and not self._socket.recv(1, socket.MSG_PEEK)
        if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise ConnectionError(number, "the peer left before its images were ready")
        if probe and ended and not self._sent_ahead:
            self._sent_ahead = self._socket.send(struct.pack("<H", Kind.IMAGE)[:1])

    def send_text(self, kind: Kind, text: bytes) -> None:
        """A chain, header, text or error."""
        if kind == Kind.CHAIN_NAME:
            self.send(kind, text.ljust(NAME_BYTES, b"\0"))
        else:
            self.send(kind, struct.pack("<Q" if kind == Kind.ERROR else "<I", len(text)), text)

    def send_response(self, token: int, text: bytes) -> None:
        self.send(Kind.RESPONSE, struct.pack("<QQ", token, len(text)), text)

    def send_acquisition(self, head: np.void, samples: np.ndarray) -> None:
        """Without its trajectory, which a Cartesian scan does not need."""
        record = np.array(head, ACQUISITION_HEAD)
        record["trajectory_dimensions"] = 0
        self.send(Kind.ACQUISITION, record.tobytes(), samples.astype("<c8", copy=False).tobytes())

    def send_image(self, image: Image) -> None:
        self.send(
            Kind.IMAGE, image.head.tobytes(), struct.pack("<Q", len(image.meta)), image.meta, image.pixels.tobytes()
        )

    def finish(self, patience_s: float = 2.0) -> None:
        """Stop sending, and discard what still comes: closing on unread input would destroy our last messages."""
        deadline = time.monotonic() + patience_s
        with contextlib.suppress(OSError, MemoryError):
            self._socket.shutdown(socket.SHUT_WR)
            self._socket.settimeout(patience_s)
            while self._socket.recv(1 << 16) and time.monotonic() < deadline:
                pass
