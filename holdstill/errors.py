"""The one error that is the caller's to put right, and the failures that are the machine's."""

from __future__ import annotations

import errno
import re

# torch, C++, threads and the loader of libraries have no error type of their own for it.
_NO_MEMORY = re.compile(
    "can't allocate memory|cannot allocate memory|not enough memory|out of memory|bad_alloc"
    "|can't start new thread|failed to map segment",
    re.IGNORECASE,
)


class InputError(ValueError):
    """The input or the call cannot be used. The message names the cause and holds no patient identifiers."""


class NoRoomError(OSError):
    """A disk is full, or a quota or a limit on file size is reached."""


def lacks_memory(error: BaseException) -> bool:
    """Whether memory ran out, in Python, numpy or torch."""
    if isinstance(error, OSError) and error.errno:
        return error.errno == errno.ENOMEM
    worded = isinstance(error, RuntimeError | ImportError | OSError) and _NO_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(worded)


def one_line(error: BaseException) -> str | None:
    """What to tell the user; None for a fault of our own, which deserves its traceback."""
    if lacks_memory(error):
        return "out of memory; free some, or work on less at once (fewer workers, or a smaller scan or batch)"
    return " ".join(str(error).splitlines()) if isinstance(error, InputError | OSError) else None


def first_line(error: object) -> str:
    """Of another library's message, which may run to pages."""
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
