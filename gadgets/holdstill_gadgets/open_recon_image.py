"""Read what `docker save` wrote, and hold it against Open Recon's rules. Nothing is unpacked or run."""

from __future__ import annotations

import base64
import json
import re
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from holdstill.errors import InputError
from holdstill_gadgets.open_recon_label import LABEL_KEY, Label

_NEWEST_CUDA = (11, 8)
_HOLDSTILL = re.compile(r"-packages/holdstill-([^/]+)\.dist-info/METADATA$")
_CUDA = re.compile(rb"(?m)^cuda\b.*= *['\"](\d+)\.(\d+)")


@dataclass(frozen=True)
class SavedImage:
    """What decides whether a scanner would take an image.

    Attributes
    ----------
    label
        Its fields by their paths, such as ``general.version``; empty without one that can be read.
    version, cuda
        Of the Holdstill in it and of its torch; None for none.
    """

    platform: str
    user: str
    label: dict[str, Any]
    version: str | None
    cuda: tuple[int, int] | None

    @property
    def manufacture_date(self) -> str | None:
        text = self.label.get("general.regulatory_information.manufacture_date")
        return text if isinstance(text, str) else None

    def faults(self, label: Label) -> Iterator[str]:
        """Each reason why it cannot be packaged under this label."""
        wanted, version = dict(_fields(label)), label["general"]["version"]
        if not self.label:
            yield "it has no Open Recon label that can be read (build it with --label and the text of label.txt)"
        elif changed := [name for name in wanted | self.label if wanted.get(name, ...) != self.label.get(name, ...)]:
            yield f"its label differs in {', '.join(changed[:5])} (give the same --site as before, or build it again)"
        if self.user.partition(":")[0] not in ("", "0", "root"):
            yield f"it runs as user {self.user!r}, not as root (build it with --target open-recon)"
        if self.platform != "linux/amd64":
            yield f"it is for {self.platform} (build it with --platform linux/amd64)"
        if self.version != version:
            held = f"Holdstill {self.version}" if self.version else "no Holdstill"
            yield f"it holds {held}, and the label is for {version} (install and build from one clone)"
        if self.cuda and self.cuda > _NEWEST_CUDA:
            found, newest = (".".join(map(str, each)) for each in (self.cuda, _NEWEST_CUDA))
            yield f"its torch is for CUDA {found}, and {newest} is the newest allowed"


def read_image(path: Path) -> SavedImage:
    """Raises `InputError` unless this is one whole image, in the form that Docker 24 saves."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is a folder, a pipe or a device, not a file")
        with tarfile.open(path, "r:") as archive:
            if "oci-layout" in archive.getnames():
                raise InputError(
                    f"{path} has the OCI layout of Docker 25 and later, and scanners want the older one; save it with "
                    "Docker 24, or convert it: skopeo copy docker-archive:NEW.tar docker-archive:OLD.tar:NAME:TAG"
                )
            manifests = json.load(_member(archive, "manifest.json"))
            if len(manifests) != 1:
                raise InputError(f"{path} holds {len(manifests)} images; save one, by its name and tag")
            description = json.load(_member(archive, manifests[0]["Config"]))
            settings = description.get("config") or {}
            return SavedImage(
                f"{description['os']}/{description['architecture']}",
                str(settings.get("User") or ""),
                _decoded((settings.get("Labels") or {}).get(LABEL_KEY, "")),
                *_installed(archive, manifests[0]["Layers"]),
            )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (tarfile.TarError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole, uncompressed tar from docker save: {error}") from None


def _member(archive: tarfile.TarFile, name: str) -> IO[bytes]:
    if name not in archive.getnames() or (file := archive.extractfile(name)) is None:
        raise ValueError(f"it has no file {name!r}")
    return file


def _installed(archive: tarfile.TarFile, layers: list[str]) -> tuple[str | None, tuple[int, int] | None]:
    """The versions of Holdstill and of torch's CUDA. Later layers replace earlier ones."""
    version, cuda = None, None
    for name in layers:
        with tarfile.open(fileobj=_member(archive, name)) as layer:
            for entry in layer:
                if found := _HOLDSTILL.search(entry.name):
                    version = found[1]
                elif entry.name.endswith("-packages/torch/version.py") and (file := layer.extractfile(entry)):
                    numbers = _CUDA.search(file.read())
                    cuda = (int(numbers[1]), int(numbers[2])) if numbers else None
    return version, cuda


def _decoded(text: str) -> dict[str, Any]:
    try:
        return dict(_fields(json.loads(base64.b64decode(text, validate=True))))
    except ValueError:
        return {}


def _fields(part: Any, *path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(part, dict):
        for name, inner in part.items():
            yield from _fields(inner, *path, name)
    else:
        yield ".".join(path), part
