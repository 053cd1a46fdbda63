"""`holdstill package`."""

from __future__ import annotations

import json
import os
import zipfile
from pathlib import Path
from typing import Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.atomic import Staging
from holdstill_gadgets.open_recon_image import read_image
from holdstill_gadgets.open_recon_label import LABEL_KEY, Label, encode, installed_version, make_label, package_name
from holdstill_gadgets.open_recon_site import Site, read_site


def package(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the files.")],
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"A JSON object with any of: {', '.join(Site.model_fields)}.")
    ] = None,
    image: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The labelled image, from docker save: check it and zip it.")
    ] = None,
) -> None:
    """Make the package for Siemens Open Recon: first the image's label, then, with --image, the scanner's zip."""
    label = _label(read_site(site) if site else Site(), image)
    from holdstill_gadgets.open_recon_manual import make_manual  # no other command should wait for matplotlib

    name, manual = package_name(label), make_manual(label)
    files = {
        output / "label.json": f"{json.dumps(label, indent=2)}\n".encode(),
        output / "label.txt": f"{LABEL_KEY}={encode(label)}\n".encode(),
        output / f"{name}.pdf": manual,
    }
    paths = [output / f"{name}.zip", *files] if image else list(files)
    for source in filter(None, (site, image)):
        if os.path.realpath(source) in map(os.path.realpath, paths):
            raise InputError(f"{source} would be overwritten; choose another output")
    with Staging() as staging:
        staging.reserve(*paths)
        for path, content in files.items():
            staging.write(path, content)
        if image:
            with staging.writing(paths[0]) as temporary:
                _write_zip(temporary, name, image, manual)
        staging.commit()
    typer.echo("\n".join(map(str, paths)))


def _label(site: Site, image: Path | None) -> Label:
    """Raises `InputError` if the `image` does not fit it."""
    version = installed_version()
    if image is None:
        return make_label(site, version)
    saved = read_image(image)
    # The image may have been labelled on an earlier day.
    dated = site.model_copy(update={"manufacture_date": site.manufacture_date or saved.manufacture_date})
    label = make_label(dated, version)
    if faults := list(saved.faults(label)):
        raise InputError(f"{image} cannot be packaged: {'; '.join(faults)}")
    return label


def _write_zip(path: Path, name: str, image: Path, manual: bytes) -> None:
    # The image has gigabytes, so the fastest level.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.write(image, f"{name}.tar")
        archive.writestr(f"{name}.pdf", manual)
