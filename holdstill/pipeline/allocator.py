"""Ask the C library to keep freed memory."""

from __future__ import annotations

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """The solver frees and takes the same megabytes thousands of times, and glibc would unmap them each time.

    This changes the whole process, so commands call it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2047 << 20)
        mallopt(_TOP_PAD, 64 << 20)
        mallopt(_MMAP_MAX, 0)
        mallopt(_ARENA_MAX, 1)  # a thread's own arena is unmapped whenever it is empty, whatever the thresholds


def release_freed_memory() -> None:
    """For a process that goes on living after a scan."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
