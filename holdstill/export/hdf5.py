"""Write HDF5 files without letting HDF5 see a write fail."""

from __future__ import annotations

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from holdstill.errors import InputError

_OTHER_FORMATS = {
    *(
        ".nii",
        ".gz",
        ".bz2",
        ".xz",
        ".zip",
        ".tar",
        ".tgz",
        ".mgz",
        ".mgh",
        ".mnc",
        ".nrrd",
        ".mha",
        ".mhd",
        ".img",
        ".hdr",
    ),
    *(".dcm", ".dicom", ".ima", ".dat", ".cfl", ".mat", ".npy", ".npz", ".pt", ".pkl", ".safetensors"),
    *(".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".bmp", ".svg", ".pdf", ".mp4"),
    *(".html", ".htm", ".json", ".xml", ".csv", ".tsv", ".txt", ".toml", ".yaml"),
}


@contextmanager
def creating_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield a new file. A full disk's `OSError` and Ctrl-C take effect once it is closed, so never wait inside."""
    with _uninterrupted(), path.open("w+b", buffering=0) as disk:
        target = _Unfailing(disk)
        with h5py.File(target, "w") as file:
            yield file
    if target.failure:
        raise target.failure


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A signal's handler would raise inside one of HDF5's writes. Handlers run only in the main thread."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    arrived: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for each in arrived:
            signal.raise_signal(each)


class _Unfailing:
    """HDF5 cannot close a file after a failed write, and crashes the process.

    So this file moves into memory when a write fails, where HDF5 can still read back what it has written.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self._leave_disk(error)
        return len(whole)

    def truncate(self, size: int) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._leave_disk(error)
            return size

    def _leave_disk(self, error: OSError) -> None:
        self.failure, position = error.with_traceback(None), self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(position)


def check_hdf5_name(path: Path, advice: str = "") -> None:
    """Raise `InputError` if the name's ending promises another format. One that promises nothing is let be."""
    if (ending := path.suffix.lower()) in _OTHER_FORMATS:
        raise InputError(f"{path} would be an ISMRMRD file, which {ending} does not say; end it in .h5{advice}")
