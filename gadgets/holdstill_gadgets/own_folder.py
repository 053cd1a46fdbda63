"""A folder for what must outlast a process, as Gadgetron starts a new one for every scan."""

from __future__ import annotations

import os
import stat
import tempfile
from pathlib import Path


def own_folder() -> Path:
    """This user's, among the temporary files. Raises `OSError` if anyone else could write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows gives each user temporary files of their own
    folder = Path(tempfile.gettempdir()) / f"holdstill-{user or 0}"
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and not (stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o022):
        raise OSError(f"{folder} is not this user's alone")
    return folder
