"""The gadget that Gadgetron starts with <execute>."""

from __future__ import annotations

import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from holdstill.pipeline.allocator import keep_freed_memory
from holdstill_gadgets.own_folder import own_folder
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.session import Session
from holdstill_gadgets.wire import Wire

if TYPE_CHECKING:
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.workers import Workers


def correct_motion(connection: Any) -> None:
    """Correct the scan on a `gadgetron.external.Connection`, with the chain's properties as settings."""
    # The package's own reader spins for ever when the peer vanishes, and cannot send an error. So only its
    # socket is used.
    peer = connection.socket.socket
    session = Session(Wire(peer), LiveSettings(), own_folder)
    session.via_gadgetron = True
    keep_freed_memory()
    try:
        session.begin(connection.raw_bytes.config or b"", connection.raw_bytes.header, fixed=())
        # torch loads while the scanner is still sending.
        with contextlib.ExitStack() as running, ThreadPoolExecutor(1) as background:
            loading = background.submit(_load, session, running)
            session.receive()
            plan = None if session.keep_preparation() else session.plan()
            corrector, workers = loading.result()
            if plan is not None:
                session.answer(plan, corrector.with_settings(session.settings), workers)
    except Exception as error:  # noqa: BLE001 (the launcher would hide it from the client)
        session.fail(error, peer)
    # The launcher sends the close message. To a peer that has left, that would end in a traceback.
    close = connection.socket.close

    def close_quietly() -> None:
        with contextlib.closing(peer), contextlib.suppress(OSError):
            close()

    connection.socket.close = close_quietly


def _load(session: Session, running: contextlib.ExitStack) -> tuple[Corrector, Workers]:
    from holdstill.pipeline.corrector import Corrector
    from holdstill.pipeline.workers import Workers

    corrector, workers = Corrector(session.settings), running.enter_context(Workers(session.settings.workers))
    session.work_ahead(corrector, workers)
    return corrector, workers
