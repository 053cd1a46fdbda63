"""MRD messages on a socket."""

from __future__ import annotations

import contextlib
import selectors
import socket
import struct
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


class Wire(MessageReader):
    """One end of a connection. One thread may read while another writes."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._socket, self._sent_ahead = connection, 0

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
        """Raises `OSError` when the peer has left."""
        content, self._sent_ahead = b"".join([struct.pack("<H", kind), *parts])[self._sent_ahead :], 0
        self._socket.sendall(content)

    @property
    def owes_an_image(self) -> bool:
        """Whether `check_peer` has begun one."""
        return bool(self._sent_ahead)

    def check_peer(self) -> None:
        """Raise `OSError` if the peer has left. The next message to be sent must be an image.

        A peer that has only stopped sending looks the same as one that has left, until it is sent something. So the
        image's first byte goes ahead of it.
        """
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            ended = bool(selector.select(0)) and not self._socket.recv(1, socket.MSG_PEEK)
        if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise ConnectionError(number, "the peer left before its images were ready")
        if ended and not self._sent_ahead:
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
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            self._socket.settimeout(patience_s)
            while self._socket.recv(1 << 20) and time.monotonic() < deadline:
                pass
