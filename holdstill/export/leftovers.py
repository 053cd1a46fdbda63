"""Tell the temporary files of a live run from those of a killed one.

A run locks ``.TOKEN.partial`` in each folder that it writes to, and names its files there ``.TOKEN.N.partial``. The
system frees the lock however the run ends. One lock serves any number of files, so a long series needs no descriptors.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import secrets
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TEMPORARY = re.compile(r"\.([0-9a-f]{12})(\.\d+)?\.partial")


@contextlib.contextmanager
def claiming(folder: Path) -> Iterator[Iterator[Path]]:
    """Yield an endless supply of names in `folder` that no `sweep` touches until the block ends."""
    while True:
        token = secrets.token_hex(6)
        claim = folder / f".{token}.partial"
        try:
            with claim.open("xb") as file:
                with contextlib.suppress(OSError):  # where nothing can be locked, nothing is swept either
                    _lock(file, wait=True)
                if claim.exists():  # or a sweep came between making and locking it
                    yield (folder / f".{token}.{number}.partial" for number in itertools.count())
                    return
        finally:
            with contextlib.suppress(OSError):
                claim.unlink()


def sweep(folder: Path) -> None:
    """Remove what killed runs left in `folder`, as far as it is ours to remove."""
    runs = defaultdict(list)
    with contextlib.suppress(OSError):
        for path in folder.glob(".*.partial"):
            if match := _TEMPORARY.fullmatch(path.name):
                runs[match[1]].append(path)
    for token, paths in runs.items():
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            with contextlib.suppress(FileNotFoundError):  # a claim outlasts its files, so these have no owner
                _lock(held.enter_context((folder / f".{token}.partial").open("r+b")), wait=False)
            for path in paths:
                path.unlink(missing_ok=True)


def _lock(file: BinaryIO, *, wait: bool) -> None:
    """Raises `OSError` if another holds the lock, or if there are no locks here."""
    if sys.platform == "win32":
        raise OSError("no flock")
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


@contextlib.contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """One run at a time does this block for this file, wherever the file system has locks."""
    turn = path.with_name(f".{path.name}.lock")
    while True:
        with turn.open("ab") as file:
            with contextlib.suppress(OSError):
                _lock(file, wait=True)
            try:
                current = os.path.samestat(os.fstat(file.fileno()), turn.stat())
            except FileNotFoundError:
                current = False  # the run before this one has removed it
            if current:
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        turn.unlink()
                return
