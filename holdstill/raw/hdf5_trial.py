"""Read an HDF5 group for the first time, in a process of its own.

On a damaged file HDF5 may spin for ever, deaf to signals, ask for many gigabytes, or crash. What the child has read
whole, the parent can read again safely. This file imports nothing of Holdstill's, so that it starts quickly by itself.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

BLOCK = 256  # readouts read or written at once
HDF5_FAULTS = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError)
PATIENCE_S = 5.0  # for one block, which takes milliseconds. It is CPU time, so a slow disk uses up none
_START = "import runpy, sys; _, script, *sys.path = sys.argv; runpy.run_path(script, run_name='__main__')"


@contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield the file, read-only. It takes no lock, which another reader or a network folder might deny."""
    version = h5py.version.hdf5_version_tuple
    if version >= (1, 12, 1) or (1, 10, 7) <= version < (1, 11):
        with h5py.File(path, "r", locking=False) as file:
            yield file
    else:  # Gadgetron's image has 1.10.6, which lacks that option but never locks a Python file
        with path.open("rb") as disk, h5py.File(disk, "r") as file:
            yield file


def stored_text(stored: h5py.Dataset) -> bytes:
    """A header, kept as one string or as an array of bytes."""
    values = np.ravel(stored[...])
    if values.dtype.itemsize == 1:
        return values.tobytes()
    if values.size != 1:
        raise ValueError("its header is not one text")
    return values[0].encode() if isinstance(values[0], str) else bytes(values[0])


def read_apart(path: Path, group: str, layout: np.dtype) -> tuple[bytes, np.ndarray]:
    """A group's header, and its readouts' heads in this `layout`. Raises one of `HDF5_FAULTS` if it is damaged."""
    request, status, answer = (path, group, layout, PATIENCE_S), 1, b""
    if sys.platform != "win32":
        with suppress(OSError):
            # A fork costs nothing, but would inherit the locks that other threads hold.
            alone = sys.platform == "linux" and threading.active_count() == 1
            status, answer = _forked(request) if alone else _spawned(request)
    if status < 0:
        if -status == signal.SIGKILL:  # the kernel's way to free memory
            raise MemoryError
        raise ValueError(f"HDF5 {'gets stuck in' if -status == signal.SIGVTALRM else 'crashes on'} it")
    if status:  # no child could run, which is no fault of the file's
        return _read(path, group, layout, lambda: None)
    if isinstance(found := pickle.loads(answer), str):
        raise ValueError(found)
    return found


def _read(path: Path, name: str, layout: np.dtype, tell_progress: Callable[[], object]) -> tuple[bytes, np.ndarray]:
    tell_progress()
    with reading_hdf5(path) as file:
        group = file[f"/{name}"]
        stored = group["data"]
        heads = np.zeros(len(stored), layout)
        # Whole records, block by block: asked for the heads alone, HDF5 still reads the samples and never frees them.
        for start in range(0, len(stored), BLOCK):
            heads[start : start + BLOCK] = stored[start : start + BLOCK]["head"]
            tell_progress()
        return stored_text(group["xml"]) if "xml" in group else b"", heads


def _answer(pipe: BinaryIO, path: Path, name: str, layout: np.dtype, patience_s: float) -> None:
    """The child's work. Its timer ends it even if the parent is gone."""
    import resource

    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGVTALRM])
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30) + 4 * path.stat().st_size,) * 2)
    found: object
    try:
        found = _read(path, name, layout, lambda: signal.setitimer(signal.ITIMER_VIRTUAL, patience_s))
    except HDF5_FAULTS as error:
        found = str(error)
    pickle.dump(found, pipe)
    pipe.flush()


def _forked(request: tuple[Any, ...]) -> tuple[int, bytes]:
    ends = os.pipe()
    with os.fdopen(ends[0], "rb") as reading, os.fdopen(ends[1], "wb") as writing, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of torch's idle threads, which the child does not need
        if not (child := os.fork()):
            try:
                gc.disable()  # the parent's objects are not ours to finalise
                reading.close()
                _answer(writing, *request)
                os._exit(0)
            finally:
                os._exit(1)
        try:
            writing.close()
            answer = reading.read()
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            status = os.waitpid(child, 0)[1]
    return os.waitstatus_to_exitcode(status), answer


def _spawned(request: tuple[Any, ...]) -> tuple[int, bytes]:
    command = [sys.executable or "", "-I", "-c", _START, __file__, *filter(None, map(str, sys.path))]
    done = subprocess.run(command, input=pickle.dumps(request), capture_output=True, check=False)
    return done.returncode or int(not done.stdout), done.stdout


if __name__ == "__main__":
    _answer(sys.stdout.buffer, *pickle.load(sys.stdin.buffer))
