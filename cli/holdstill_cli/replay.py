"""`holdstill correct`, which is also `holdstill replay`."""

from __future__ import annotations

import re
import secrets
import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.export.names import split_nifti
from holdstill.export.outputs import COMPLEX_KINDS, Outputs, instances_among
from holdstill.export.pacs import CALLER, Pacs, PacsError
from holdstill.export.summary import summary_lines
from holdstill.settings import Settings
from holdstill.spelling import counted
from holdstill_cli.archive import Study, replay_file, with_default_folders
from holdstill_cli.options import Group, Noise, with_settings

_FILE_ENDINGS = (".h5", ".json", ".nii", ".nii.gz", ".html", ".tsv", ".csv")


@with_settings(Settings)
def replay(
    sources: Annotated[list[Path], typer.Argument(metavar="RAW.h5|FOLDER...", help="Raw files, or folders of them.")],
    settings: Settings,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the images, as .h5 or .nii.gz.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write the JSON report.")] = None,
    dicom: Annotated[Path | None, typer.Option(help="Write a DICOM series into this folder.")] = None,
    nifti: Annotated[Path | None, typer.Option(help="Write a NIfTI volume and its BIDS sidecar.")] = None,
    html: Annotated[Path | None, typer.Option(help="Write a page that shows the result.")] = None,
    motion: Annotated[Path | None, typer.Option(help="Write the motion as .tsv, in fMRIPrep's columns.")] = None,
    motion_by_echo: Annotated[
        bool, typer.Option("--motion-by-echo", help="Give the motion table a row for each echo, not each train.")
    ] = False,
    error_map: Annotated[Path | None, typer.Option(help="Write each pixel's expected error as NIfTI.")] = None,
    save_complex: Annotated[Path | None, typer.Option(help="Write the complex image as NIfTI.")] = None,
    save_sensitivities: Annotated[Path | None, typer.Option(help="Write the coil sensitivities as NIfTI.")] = None,
    save_kspace: Annotated[Path | None, typer.Option(help="Write motion-corrected k-space as ISMRMRD.")] = None,
    uncorrected: Annotated[
        bool, typer.Option("--uncorrected", help="Also write the ARC images as DICOM and NIfTI, beside the others.")
    ] = False,
    bids: Annotated[bool, typer.Option("--bids", help="One NIfTI file an echo, with BIDS names.")] = False,
    pacs: Annotated[str | None, typer.Option(metavar="AET@HOST:PORT", help="Send the DICOM series by C-STORE.")] = None,
    pacs_caller: Annotated[str, typer.Option(metavar="AET", help="The title by which the archive knows us.")] = CALLER,
    resend: Annotated[
        bool, typer.Option("--resend", help="Correct nothing, and send the DICOM files kept in FOLDER to --pacs.")
    ] = False,
    group: Group = None,
    noise: Noise = None,
    part: Annotated[str | None, typer.Option(metavar="K/N", help="Of many files, every N-th from the K-th.")] = None,
) -> None:
    """Correct recorded scans. For a folder or several files, each output option names a folder."""
    outputs = Outputs(output, report, dicom, nifti, html, motion, uncorrected, motion_by_echo, error_map)
    outputs = replace(outputs, complex_image=save_complex, sensitivities=save_sensitivities, kspace=save_kspace)
    archive = None if pacs is None else Pacs.parse(pacs, pacs_caller)
    if resend:
        if not archive or outputs.named:
            raise InputError("--resend takes folders of DICOM files and --pacs, and writes no output")
        _resend(sources, archive)
        return
    if motion_by_echo and not motion:
        raise InputError("--motion-by-echo needs --motion, which names the table")
    settings = _settings_for(outputs, settings)
    many = len(sources) > 1 or sources[0].is_dir()
    if not outputs.named and (many or not archive):
        raise InputError("name an output: -o for the images, or another such as --dicom, --nifti or --html")
    if many:
        for path in outputs.named.values() if len(sources) > 1 else ():
            if path.name.lower().endswith(_FILE_ENDINGS) and not path.is_dir():
                raise InputError(f"for several scans each output is a folder, and {path} is named like a file")
        folders = with_default_folders(outputs, sending=bool(archive))
        Study(folders, settings, group, noise, bids, archive).replay(sources, _part(part))
        return
    if part is not None:
        raise InputError(f"--part is for a folder, and {sources[0]} is none")
    outputs = _by_their_endings(replace(outputs, bids=bids))
    if archive and not dicom:
        beside = next((path.parent for path in outputs.named.values()), Path())
        outputs = replace(outputs, dicom=beside / f"holdstill-unsent-{secrets.token_hex(4)}")
    result = replay_file(sources[0], outputs, settings, group, noise)
    if motion and not result.motion:
        typer.echo("the motion table has no rows, as no slices were solved as one head", err=True)
    typer.echo("\n".join(summary_lines(result.report)))
    if archive and outputs.dicom:
        _send(instances_among(outputs.dicom.iterdir()), archive, [outputs.dicom], keep=bool(dicom))


def _settings_for(outputs: Outputs, settings: Settings) -> Settings:
    """With what the outputs need. Raises `InputError` if they cannot be had, or would replace an input."""
    inputs = {path.resolve() for path in filter(None, [settings.weights, *settings.own_files().values()])}
    if clash := next((path for path in outputs.named.values() if path.resolve() in inputs), None):
        raise InputError(f"{clash} is an input and would be overwritten; choose another output")
    is_complex = any(kind in outputs.named for kind in COMPLEX_KINDS)
    if (is_complex or outputs.error_map) and settings.method not in ("hybrid", "physics"):
        raise InputError(f"method {settings.method} gives no error map, complex image, sensitivities or k-space")
    return settings.model_copy(update={"complex_images": True}) if is_complex else settings


def _by_their_endings(outputs: Outputs) -> Outputs:
    if outputs.kspace:
        check_hdf5_name(outputs.kspace)
    if outputs.images and split_nifti(outputs.images)[1]:
        if outputs.nifti:
            raise InputError("-o and --nifti both name a NIfTI file; end -o in .h5, or leave out --nifti")
        return replace(outputs, images=None, nifti=outputs.images)
    if outputs.images:
        check_hdf5_name(outputs.images, " or .nii.gz, and see --dicom, --html and --report for other formats")
    return outputs


def _resend(folders: list[Path], archive: Pacs) -> None:
    files = [instances_among(folder.rglob("*.dcm")) for folder in folders]
    if empty := next((folder for folder, own in zip(folders, files, strict=True) if not own), None):
        raise InputError(f"{empty} is not a folder with DICOM files of Holdstill's")
    _send([path for own in files for path in own], archive, folders, keep=True)


def _send(files: list[Path], archive: Pacs, folders: list[Path], *, keep: bool) -> None:
    """The files are always kept unless the archive has confirmed them all."""
    try:
        archive.store(files)
    except PacsError as error:
        caller = ["--pacs-caller", archive.caller] * (archive.caller != CALLER)
        again = shlex.join(["holdstill", "correct", *map(str, folders), "--resend", "--pacs", str(archive), *caller])
        raise PacsError(f"{error}. The files are kept; send them with: {again}") from None
    typer.echo(f"sent {counted(len(files), 'image')} to {archive}", err=True)
    if not keep:
        with suppress(OSError):
            for path in files:
                path.unlink()
            folders[0].rmdir()


def _part(text: str | None) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", "1/1" if text is None else text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part must be like 3/16, counted from 1, not {text!r}")
    return int(match[1]), int(match[2])
