"""Names and text files as people type and save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable

# UTF-32's little-endian forms begin with UTF-16's, so they come first.
_WIDE = {
    "utf-32-le": rb"\xff\xfe\0\0|[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[^\0]",
    "utf-16-le": rb"\xff\xfe|[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]",
}


def folded(name: str) -> str:
    """Without letter case and word breaks."""
    return re.sub(r"[\s_-]", "", name).lower()


def respelled(name: str, known: Iterable[str]) -> str:
    """The known name that differs only in letter case or word breaks, or else `name` itself."""
    return next((each for each in known if folded(each) == folded(name)), name)


def narrowed(content: bytes) -> bytes:
    """UTF-16 or UTF-32 as UTF-8, and any other text as it is; without a byte-order mark or closing NULs."""
    for encoding, start in _WIDE.items():
        if re.match(start, content):
            # The wire drops closing NULs, and with them part of the last character.
            whole = content + bytes(-len(content) % 4)
            content = whole.decode(encoding, errors="replace").encode()
            break
    return content.removeprefix(codecs.BOM_UTF8).rstrip(b"\0")


def counted(count: int, noun: str) -> str:
    """Such as "1 slice" or "2 slices"."""
    return f"{count} {noun}{'' if abs(count) == 1 else 's'}"
