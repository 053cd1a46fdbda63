"""`holdstill replay`."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.export.outputs import Outputs
from holdstill.export.summary import summary_lines
from holdstill.settings import Settings
from holdstill_cli.archive import replay_file, replay_folder
from holdstill_cli.options import Group, Noise, with_settings


@with_settings(Settings)
def replay(
    source: Annotated[Path, typer.Argument(metavar="RAW.h5|FOLDER", help="A raw file, or a folder of them.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The images, as .h5 or .nii.gz; for a folder, a folder.")
    ],
    settings: Settings,
    report: Annotated[Path | None, typer.Option(help="Also write the JSON report.")] = None,
    dicom: Annotated[Path | None, typer.Option(help="Also write a DICOM series into this folder.")] = None,
    nifti: Annotated[Path | None, typer.Option(help="Also write a NIfTI volume and its BIDS sidecar.")] = None,
    html: Annotated[Path | None, typer.Option(help="Also write a page that shows the result.")] = None,
    motion: Annotated[Path | None, typer.Option(help="Also write the motion as .tsv, in fMRIPrep's columns.")] = None,
    motion_by_echo: Annotated[
        bool, typer.Option("--motion-by-echo", help="Give the motion table a row for each echo, not each train.")
    ] = False,
    uncorrected: Annotated[
        bool, typer.Option("--uncorrected", help="Also write the ARC images as DICOM and NIfTI, beside the others.")
    ] = False,
    group: Group = None,
    noise: Noise = None,
    part: Annotated[str | None, typer.Option(metavar="K/N", help="Of a folder, every N-th file from the K-th.")] = None,
) -> None:
    """Correct a recorded scan, or every scan in a folder. For a folder, each output option names a folder."""
    outputs = Outputs(output, report, dicom, nifti, html, motion, uncorrected, motion_by_echo)
    if motion_by_echo and not motion:
        raise InputError("--motion-by-echo needs --motion, which names the table")
    if source.is_dir():
        replay_folder(source, outputs, settings, group, noise, _part(part))
        return
    if part is not None:
        raise InputError(f"--part is for a folder, and {source} is none")
    if output.name.lower().endswith((".nii", ".nii.gz")):
        if nifti:
            raise InputError("-o and --nifti both name a NIfTI file; end -o in .h5, or leave out --nifti")
        outputs = replace(outputs, images=None, nifti=output)
    else:
        check_hdf5_name(output, " or .nii.gz, and see --dicom, --html and --report for other formats")
    result = replay_file(source, outputs, settings, group, noise)
    if motion and not result.motion:
        typer.echo("the motion table has no rows, as no slices were solved as one head", err=True)
    typer.echo("\n".join(summary_lines(result.report)))


def _part(text: str | None) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", "1/1" if text is None else text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part must be like 3/16, counted from 1, not {text!r}")
    return int(match[1]), int(match[2])
