"""Files that appear whole or not at all, and never in place of raw data. Every output is written through here."""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from holdstill.errors import InputError, NoRoomError
from holdstill.export.leftovers import claiming, sweep
from holdstill.raw.formats import holds_raw_data
from holdstill.raw.hdf5 import HDF5_FAULTS, reading_hdf5
from holdstill.raw.scan import open_scan

SYNTHESISED = "holdstill_synthesised"  # the HDF5 attribute of k-space that Holdstill made from other raw data
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_undoing: ContextVar[ExitStack | None] = ContextVar("undoing", default=None)


def protect_raw_data(*outputs: Path) -> None:
    """Raw data cannot be made again, so no output replaces them, be they this run's input or another's."""
    for path in filter(os.path.isfile, outputs):
        if not os.access(path, os.R_OK):
            raise InputError(f"{path} cannot be read, so it may hold raw data; choose another output")
        if holds_raw_data(path):
            raise InputError(f"{path} holds raw data and would be overwritten; choose another output")


class Staging:
    """Files that appear together on `commit`. Whatever else was made, folders too, goes when the block ends."""

    def __init__(self, *, over_simulation: bool = False, over_synthesis: Path | None = None) -> None:
        """Raw data that Holdstill made can be made again.

        So with `over_simulation` a simulated scan may be replaced, and at the path `over_synthesis` corrected k-space.
        """
        self._over_simulation, self._cleanup = over_simulation, ExitStack()
        self._over_synthesis = over_synthesis and _real(over_synthesis)
        self._staged: dict[Path, Path] = {}
        self._names: dict[Path, Iterator[Path]] = {}

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def reserve(self, *paths: Path) -> None:
        """Raises `InputError` unless all can be written, so call it before the work that fills them."""
        for path in map(_real, paths):
            if any(each in self._staged for each in (path, *path.parents)):
                raise InputError(f"two outputs have the same path: {path}")
            try:
                self._check(path)
                if path.parent not in self._names:
                    self._names[path.parent] = self._claim(path.parent)
                temporary = self._staged[path] = next(self._names[path.parent])
                self._cleanup.callback(_remove, temporary)
                temporary.touch(exist_ok=False)
            except OSError as error:
                kind = NoRoomError if error.errno in _NO_ROOM else InputError
                raise kind(f"cannot write {path}: {error.strerror}") from None

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Yield the empty file that stands in for a reserved `path`."""
        temporary = self._staged[_real(path)]
        try:
            yield temporary
            with temporary.open("r+b") as file:  # some file systems admit only now that they are full
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise NoRoomError(f"cannot write {path}: {os.strerror(error.errno)}") from None
            raise

    def write(self, path: Path, content: bytes) -> None:
        """Fill a reserved `path`."""
        with self.writing(path) as temporary:
            temporary.write_bytes(content)

    def commit(self) -> None:
        """Put all in place. The first that was reserved comes last, and so marks a finished run."""
        for path in self._staged:  # again, as raw data may have arrived during the work
            self._check(path)
        for path, temporary in reversed(self._staged.items()):
            if not path.exists():
                _note_as_new(path)
            temporary.replace(path)

    def _check(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
        if path == self._over_synthesis and is_synthesised(path):
            return
        if not (self._over_simulation and path.exists() and _is_simulated(path)):
            protect_raw_data(path)

    def _claim(self, folder: Path) -> Iterator[Path]:
        sweep(folder)
        for attempt in range(9):
            with suppress(FileNotFoundError):  # a run beside this one failed, and took away the folder that it had made
                for each in [each for each in (folder, *folder.parents) if not each.exists()][::-1]:
                    self._cleanup.callback(_remove, each)
                    _note_as_new(each)
                    with suppress(FileExistsError):
                        each.mkdir()
                return self._cleanup.enter_context(claiming(folder))
            time.sleep(0.001 * 2**attempt)  # for a moment, a folder that is going is still seen but takes no files
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


@contextmanager
def replacing(path: Path, *, over_simulation: bool = False) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place if the block ends without an error."""
    with Staging(over_simulation=over_simulation) as staging:
        staging.reserve(path)
        with staging.writing(path) as temporary:
            yield temporary
        staging.commit()


def check_writable(*paths: Path) -> None:
    """Raise now what writing these would raise after long work, and leave nothing."""
    with Staging() as staging:
        staging.reserve(*paths)


@contextmanager
def undone_on_failure() -> Iterator[None]:
    """For work that writes in several steps: if it fails, the files and folders that it added go again."""
    with ExitStack() as added:
        outer = _undoing.set(added)
        try:
            yield
        finally:
            _undoing.reset(outer)
        added.pop_all()


def _note_as_new(path: Path) -> None:
    if added := _undoing.get():
        added.callback(_remove, path)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _remove(path: Path) -> None:
    """A file, or a folder if it is empty."""
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()


def is_synthesised(path: Path) -> bool:
    """Whether this is corrected k-space that Holdstill wrote."""
    with suppress(*HDF5_FAULTS), reading_hdf5(path) as file:
        return SYNTHESISED in file.attrs
    return False


def _is_simulated(path: Path) -> bool:
    try:
        with open_scan(path) as scan:
            return scan.header.text("acquisitionSystemInformation/systemVendor") == "Holdstill simulator"
    except InputError:
        return False
