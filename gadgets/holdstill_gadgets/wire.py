"""MRD messages on a socket. Every length is checked before anything is allocated for it."""

from __future__ import annotations

import contextlib
import math
import socket
import struct
import time
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from holdstill.errors import InputError
from holdstill.export.images import Image
from holdstill.raw.layout import ACQUISITION_HEAD, IMAGE_HEAD, PIXEL_TYPES, flag_mask

MOST_TEXT_BYTES = 4 << 20
MOST_MESSAGE_BYTES = 128 << 20
_NAME_BYTES = 1024
_WAVEFORM_HEAD = struct.Struct("<28xHH8x")  # samples and channels, among 40 bytes
_COMPRESSED = flag_mask("COMPRESSION1", "COMPRESSION2", "COMPRESSION3", "COMPRESSION4")


class Kind(IntEnum):
    """The first two bytes of a message."""

    CHAIN_NAME = 1
    CHAIN_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026


class BrokenStreamError(InputError):
    """No further message can be read: the peer left, fell silent or sent something else."""


@dataclass(frozen=True, eq=False)
class Message:
    """`text` lacks its closing NULs. An acquisition has `head` and `values` (coil, sample); a query has `token`."""

    kind: Kind
    text: bytes = b""
    head: np.ndarray | None = None
    values: np.ndarray | None = None
    token: int = 0


class Wire:
    """One end of a connection. One thread may read while another writes."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self.n_bytes_read = 0

    def read(self) -> Message:
        """The next message. Raises `BrokenStreamError`."""
        number = self._number("<H")
        try:
            kind = Kind(number)
        except ValueError:
            hint = "; put Holdstill before any gadget that buffers readouts" if number in (1023, 1050) else ""
            raise BrokenStreamError(f"message id {number} is not one that Holdstill reads{hint}") from None
        match kind:
            case Kind.CLOSE:
                return Message(kind)
            case Kind.CHAIN_NAME:
                return Message(kind, bytes(self._take(_NAME_BYTES)).partition(b"\0")[0])
            case Kind.CHAIN_TEXT | Kind.HEADER | Kind.TEXT:
                return Message(kind, self._text("<I"))
            case Kind.ERROR:
                return Message(kind, self._text("<Q"))
            case Kind.QUERY | Kind.RESPONSE:
                token = self._number("<8xQ" if kind == Kind.QUERY else "<Q")
                return Message(kind, self._text("<Q"), token=token)
            case Kind.WAVEFORM:
                self._take(4 * math.prod(_WAVEFORM_HEAD.unpack(self._take(_WAVEFORM_HEAD.size))))
                return Message(kind)
            case Kind.ACQUISITION:
                return self._acquisition()
            case Kind.IMAGE:
                return self._image()

    def _acquisition(self) -> Message:
        head = self._array((), ACQUISITION_HEAD)
        if head["flags"] & _COMPRESSED:
            raise BrokenStreamError("the readouts are compressed; send them without the client's -P or -T")
        n_samples = int(head["number_of_samples"])
        self._take(4 * n_samples * int(head["trajectory_dimensions"]))
        samples = self._array((int(head["active_channels"]), n_samples), np.dtype("<c8"))
        return Message(Kind.ACQUISITION, head=head, values=samples)

    def _image(self) -> Message:
        head, meta = self._array((), IMAGE_HEAD), self._text("<Q")
        if int(head["data_type"]) not in PIXEL_TYPES:
            raise BrokenStreamError(f"an image has the unknown data type {head['data_type']}")
        shape = int(head["channels"]), *head["matrix_size"][::-1].tolist()
        return Message(Kind.IMAGE, meta, head, self._array(shape, PIXEL_TYPES[int(head["data_type"])]))

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._take(struct.calcsize(layout)))[0])

    def _text(self, length_layout: str) -> bytes:
        return bytes(self._take(self._number(length_layout), MOST_TEXT_BYTES)).rstrip(b"\0")

    def _array(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(self._take(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)

    def _take(self, n_bytes: int, limit: int = MOST_MESSAGE_BYTES) -> bytearray:
        if n_bytes > limit:
            raise BrokenStreamError(f"a message claims {n_bytes} bytes, past the limit of {limit}")
        content = bytearray()
        while len(content) < n_bytes:  # grows as bytes arrive, so a claim alone costs no memory
            try:
                part = self._socket.recv(min(n_bytes - len(content), 1 << 20))
            except TimeoutError:
                raise BrokenStreamError(f"nothing arrived for {self._socket.gettimeout():g} s") from None
            except OSError as error:
                raise BrokenStreamError(f"the connection broke ({error.strerror})") from None
            if not part:
                raise BrokenStreamError("the connection ended without a close message")
            content += part
            self.n_bytes_read += len(part)
        return content if len(content) < 4096 else content.copy()  # a grown buffer has spare room

    def send(self, kind: Kind, *parts: bytes) -> None:
        """Raises `OSError` when the peer has left."""
        self._socket.sendall(b"".join([struct.pack("<H", kind), *parts]))

    def send_text(self, kind: Kind, text: bytes) -> None:
        """A chain, header, text or error."""
        if kind == Kind.CHAIN_NAME:
            self.send(kind, text.ljust(_NAME_BYTES, b"\0"))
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
