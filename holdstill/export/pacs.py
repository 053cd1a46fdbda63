"""Send DICOM files to an archive by C-STORE."""

from __future__ import annotations

import importlib.util
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from holdstill.errors import InputError, first_line

CALLER = "HOLDSTILL"
_TITLE = re.compile(r"[ -\[\]-~]{1,16}")  # ASCII without the backslash
_ADDRESS = re.compile(r"(.+)@(?:([\w.-]+)|\[([0-9A-Fa-f:.]+)\]):([0-9]{1,5})", re.ASCII)
_CONNECTING_S, _ANSWER_S = 15.0, 60.0


class PacsError(OSError):
    """The archive did not take all that was sent."""


@dataclass(frozen=True)
class Pacs:
    """An archive's application entity title and address, and the title by which it knows us."""

    title: str
    host: str
    port: int
    caller: str = CALLER

    @classmethod
    def parse(cls, address: str, caller: str = CALLER) -> Pacs:
        """From ``AET@HOST:PORT``. Raises `InputError` if nothing could be sent there."""
        match = _ADDRESS.fullmatch(address.strip())
        if not match or not 0 < int(match[4]) < 65536:
            raise InputError(f"--pacs must be AET@HOST:PORT, like ARCHIVE@pacs.example.org:104, not {address!r}")
        for title in (match[1], caller):
            if not _TITLE.fullmatch(title.strip(" ")):
                raise InputError(f"an AE title has 1 to 16 ASCII characters and no backslash, unlike {title!r}")
        if not importlib.util.find_spec("pynetdicom"):
            raise InputError("--pacs needs pynetdicom, which comes with the extra: holdstill[pacs]")
        return cls(match[1].strip(), match[2] or match[3], int(match[4]), caller.strip())

    def __str__(self) -> str:
        return f"{self.title}@{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def store(self, files: Sequence[Path]) -> None:
        """In one association. Raises `PacsError` at the first file that the archive does not confirm."""
        from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage
        from pynetdicom import AE
        from pynetdicom.status import STATUS_SUCCESS, STATUS_WARNING, code_to_category

        entity = AE(self.caller)
        entity.connection_timeout = _CONNECTING_S
        entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = _ANSWER_S
        entity.add_requested_context(MRImageStorage, [ExplicitVRLittleEndian, ImplicitVRLittleEndian])
        try:
            association = entity.associate(self.host, self.port, ae_title=self.title)
        except (OSError, UnicodeError) as error:
            raise PacsError(f"the archive {self} cannot be reached ({first_line(error)})") from None
        if association.is_rejected:
            reason = association.acceptor.primitive.reason_str.lower()  # type: ignore[union-attr]
            raise PacsError(f"the archive {self} refused the caller {self.caller} ({reason})")
        if not association.is_established:
            fault = "takes no MR images" if association.rejected_contexts else "cannot be reached, or does not answer"
            raise PacsError(f"the archive {self} {fault}")
        try:
            for count, path in enumerate(files):
                try:
                    status = association.send_c_store(path).get("Status")
                except RuntimeError:  # the association has ended
                    status = None
                if status is None or code_to_category(status) not in (STATUS_SUCCESS, STATUS_WARNING):
                    fault = "went away" if status is None else f"refused an image with status 0x{status:04X}"
                    raise PacsError(f"the archive {self} {fault}, after taking {count} of {len(files)}")
            association.release()
        finally:
            if association.is_established:  # its threads would keep the process alive
                association.abort()
