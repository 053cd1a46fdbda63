"""A long-lived MRD server with warm weights."""

from __future__ import annotations

import contextlib
import logging
import secrets
import socket
import socketserver
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from holdstill.errors import InputError, NoRoomError, one_line
from holdstill.export.atomic import check_writable
from holdstill.export.raw_file import save_scan
from holdstill.pipeline.allocator import release_freed_memory
from holdstill.pipeline.corrector import Corrector
from holdstill.pipeline.workers import Workers
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.session import Session
from holdstill_gadgets.warming import warm_up
from holdstill_gadgets.wire import BrokenStreamError, Kind, Wire

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Limits:
    """`raw_bytes` bounds the readouts held for all connections together."""

    connections: int
    raw_bytes: int
    idle_s: float


class Server(socketserver.ThreadingTCPServer):
    """Each connection has a thread that reads it; all share one set of workers."""

    allow_reuse_address = True
    request_queue_size = 256  # <distributed> opens one connection for each slice, all at once

    def __init__(
        self, address: tuple[str, int], settings: LiveSettings, limits: Limits, save: Path | None = None
    ) -> None:
        if names := settings.own_files():
            raise InputError(f"the setting {next(iter(names))} is for one recorded scan, and a server takes many")
        self._settings, self._limits, self._save = settings, limits, save
        self._corrector, self._workers = Corrector(settings), Workers(settings.workers)
        self._stopping, self._lock = threading.Event(), threading.Lock()
        self._held: dict[socket.socket, int] = {}
        self._refused: set[socket.socket] = set()  # being heard out, which takes no place
        self._temporary: tempfile.TemporaryDirectory[str] | None = None
        if save:
            with contextlib.suppress(NoRoomError):  # each scan will say so, and still get its images
                check_writable(save / secrets.token_hex(4))
        try:
            self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            super().__init__(address, socketserver.BaseRequestHandler)
        except OSError as error:
            raise InputError(f"cannot serve on {address[0]}:{address[1]}: {error}") from None
        if save:
            with contextlib.suppress(OSError):
                save.mkdir(parents=True, exist_ok=True)
        warm_up(self._corrector, self._workers)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Handle one connection, in its own thread."""
        request.settimeout(self._limits.idle_s)
        wire = Wire(request, self._stopping)
        session = Session(wire, self._settings, self._temporary_folder, lambda n_bytes: self._reserve(request, n_bytes))
        with self._lock:
            self._held[request] = 0
            stopping = self._stopping.is_set()
            busy = len(self._held) - len(self._refused) > self._limits.connections or stopping
            if busy:
                self._refused.add(request)
        try:
            if busy:
                request.settimeout(2.0)
                session.refuse(f"the server is busy with {self._limits.connections} connections, or shutting down")
            self._handle(session)
        except Exception as error:  # noqa: BLE001 (the server outlives any scan)
            stopped = self._stopping.is_set() and isinstance(error, BrokenStreamError)
            if wire.n_bytes_read or busy:  # a probe of the port says nothing, and is owed nothing
                with self._lock:
                    self._held[request] = 0  # its readouts go now, though the peer may send for minutes yet
                if session.via_gadgetron and not stopping:
                    request.settimeout(self._limits.idle_s)
                cause = ConnectionAbortedError("the server shut down while the scan was arriving") if stopped else error
                session.fail(cause, request)
        finally:
            with self._lock:
                del self._held[request]
                self._refused.discard(request)
        with contextlib.suppress(OSError):
            wire.send(Kind.CLOSE)
        wire.finish()
        del session
        release_freed_memory()

    def _handle(self, session: Session) -> None:
        session.work_ahead(self._corrector, self._workers)
        try:
            session.receive()
        finally:
            self._keep(session)
        if not session.keep_preparation() and (plan := session.plan()):
            session.answer(plan, self._corrector.with_settings(session.settings), self._workers, self._stopping)

    def _temporary_folder(self) -> Path:
        """Made on first use, so that a server can start where nothing may be written."""
        with self._lock:
            self._temporary = self._temporary or tempfile.TemporaryDirectory(prefix="holdstill-")
            return Path(self._temporary.name)

    def _keep(self, session: Session) -> None:
        scan = session.scan() if self._save else None
        if self._save and scan and len(scan.heads):
            name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}{'' if session.peer_closed else '-cut'}.h5"
            try:
                save_scan(scan, self._save / name)
            except (OSError, InputError, MemoryError) as error:  # a full disk must not cost the images
                _log.error("the stream was not saved: %s", one_line(error))

    def _reserve(self, connection: socket.socket, n_bytes: int) -> None:
        with self._lock:
            if sum(self._held.values()) + n_bytes > self._limits.raw_bytes:
                raise InputError(f"the server holds its limit of {self._limits.raw_bytes / 1e9:g} GB of raw data")
            self._held[connection] += n_bytes

    def server_close(self) -> None:
        """Stop reading, finish the slices under way, return the rest uncorrected, and wait for all connections."""
        with self._lock:
            self._stopping.set()
            for connection in self._held:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RD)
        with self._workers:
            super().server_close()
        if self._temporary:
            self._temporary.cleanup()
