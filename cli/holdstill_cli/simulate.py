"""`holdstill simulate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast, get_args

import numpy as np
import typer

from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.export.atomic import replacing
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.export.outputs import protect_raw_data
from holdstill.export.raw_file import save_scan
from holdstill.raw.scan import RawScan, open_scan
from holdstill.simulation.motion import Motion
from holdstill.simulation.protocol import PAPER_SMALL, Protocol
from holdstill.spelling import respelled

if TYPE_CHECKING:
    from holdstill.simulation.trace import Trace

_POSES_FORMAT = 1
_POSE_NAMES = ("read_mm", "phase_mm", "rotation_deg")
_OF_THE_PROTOCOL = (
    "order",
    "shots",
    "acceleration",
    "coils",
    "calibration_lines",
    "matrix",
    "fov_mm",
    "noise",
    "echo_decay",
)
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same scan.")]


def simulate(
    context: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The raw file; the true poses go to NAME.poses.json.")],
    image: Annotated[Path | None, typer.Argument(metavar="[IMAGE.nii]", help="A head; by default a phantom.")] = None,
    slices: Annotated[int | None, typer.Option(min=1, help="[default: 1; 20 in 3D]")] = None,
    motion: Annotated[
        str | None,
        typer.Option(help="In the plane: still, step, walk or drift. In 3D: nod or jolt. [default: step; nod in 3D]"),
    ] = None,
    limit: Annotated[float | None, typer.Option(help="The largest drawn motion, in mm and deg. [default: 10]")] = None,
    order: Annotated[str, typer.Option(help="paper, interleaved, centric, sequential or random.")] = "paper",
    shots: int = 6,
    acceleration: int = 3,
    coils: int = 44,
    calibration_lines: int = 36,
    matrix: Annotated[tuple[int, int], typer.Option(metavar="READ PHASE")] = (256, 256),
    fov_mm: Annotated[tuple[float, float], typer.Option(metavar="READ PHASE")] = (260.0, 260.0),
    noise: Annotated[float, typer.Option(help="Energy of the noise over that of the signal.")] = 0.05,
    echo_decay: Annotated[
        float | None, typer.Option(help="Duration of an echo train over T2. [default: 0; a usual T2 in 3D]")
    ] = None,
    seed: Seed = 0,
    preset: Annotated[
        str | None, typer.Option(metavar="paper-small", help="The coil and protocol of method paper's own weights.")
    ] = None,
    motion_file: Annotated[Path | None, typer.Option(metavar="FILE", help="3D: a CSV table of poses in time.")] = None,
    motion_scale: Annotated[float | None, typer.Option(help="3D: multiplies the motion. [default: 1]")] = None,
    thickness_mm: Annotated[float | None, typer.Option(help="3D: of a slice. [default: 4]")] = None,
    gap_mm: Annotated[float | None, typer.Option(help="3D: between slices. [default: 1]")] = None,
    orientation: Annotated[str | None, typer.Option(help="3D: axial, sagittal or coronal. [default: axial]")] = None,
    tilt_deg: Annotated[float | None, typer.Option(help="3D: turns the stack about its phase axis.")] = None,
    tr_s: Annotated[float | None, typer.Option(help="3D: TR. [default: 5, or what the slices need]")] = None,
    concatenations: Annotated[int | None, typer.Option(help="3D. [default: 1]")] = None,
    averages: Annotated[int | None, typer.Option(help="3D. [default: 1]")] = None,
    counter: Annotated[str | None, typer.Option(help="3D: count slices in space or time. [default: space]")] = None,
) -> None:
    """Write the raw file of a moving head; by default in the protocol of Singh et al.

    With a 3D motion or any option marked 3D, the slices are a stack through one head.
    """
    from holdstill.raw.layout import check_limit
    from holdstill.simulation.anatomy import Volume
    from holdstill.simulation.coils import fixed_array
    from holdstill.simulation.layout import Layout, Schedule
    from holdstill.simulation.spins import Physics
    from holdstill.simulation.stack import simulate_stack
    from holdstill.simulation.study import simulate_scan

    check_limit("the matrix", max(matrix))
    for name, source in (("input image", image), ("motion file", motion_file)):
        if source and source.resolve() in (output.resolve(), _poses_path(output).resolve()):
            raise InputError(f"the output would overwrite the {name}")
    check_hdf5_name(output)
    grid = Grid(matrix[::-1], fov_mm[::-1])
    protocol = Protocol(grid, coils, acceleration, calibration_lines, shots, cast(Any, order), noise, echo_decay or 0.0)
    geometry = _given(thickness_mm=thickness_mm, gap_mm=gap_mm, orientation=orientation, tilt_deg=tilt_deg)
    timing = _given(tr_s=tr_s, concatenations=concatenations, averages=averages, counter=counter)
    if motion_file and (clash := _given(motion=motion, limit=limit)):
        raise InputError(f"--{next(iter(clash))} is for drawn motion; --motion-file takes only --motion-scale")
    limit = 10.0 if limit is None else limit

    in_3d = _in_3d(motion, geometry | timing | _given(motion_file=motion_file, motion_scale=motion_scale))
    if preset is not None:
        _check_preset(preset, context, in_3d=in_3d)
    if not in_3d:
        protocol, array = (PAPER_SMALL, fixed_array(PAPER_SMALL.n_coils)) if preset else (protocol, None)
        scan, poses, _ = simulate_scan(protocol, slices or 1, cast(Any, motion or "step"), limit, seed, image, array)
        typer.echo(f"wrote {output} and {save_simulation(scan, poses, output)}")
        return
    layout = Layout(**_given(n_slices=slices), **geometry, **timing)
    trace = _trace(motion_file or motion or "nod", Schedule.plan(protocol, layout).duration_s, limit, seed)
    trace = trace if motion_scale is None else trace.scaled(motion_scale)
    head = Volume.load(image) if image else None
    stack = simulate_stack(protocol, layout, head, trace, seed, physics=Physics(echo_decay=echo_decay != 0))
    middle = np.argsort(layout.offsets_mm())[layout.n_slices // 2]
    typer.echo(f"wrote {output} and {save_simulation(stack.scan, stack.shots[middle], output, stack.motion)}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _check_preset(preset: str, context: typer.Context, *, in_3d: bool) -> None:
    if respelled(preset, ["paper-small"]) != "paper-small":
        raise InputError(f"unknown preset {preset!r} (known: paper-small)")
    if in_3d:
        raise InputError("--preset paper-small is for motion in the plane")
    for name in _OF_THE_PROTOCOL:
        if (source := context.get_parameter_source(name)) and source.name != "DEFAULT":
            raise InputError(f"--preset fixes the protocol, so --{name.replace('_', '-')} cannot be given with it")


def _in_3d(motion: str | None, options: dict[str, Any]) -> bool:
    """Whether a call with this motion and these 3D options asks for a stack through one head."""
    from holdstill.simulation.trace import Drawn

    in_plane, in_3d = get_args(Motion), get_args(Drawn)
    if motion not in (None, *in_plane, *in_3d):
        raise InputError(f"unknown motion {motion!r} (known: {', '.join(dict.fromkeys(in_plane + in_3d))})")
    if options and motion not in (None, *in_3d):
        raise InputError(
            f"--{next(iter(options)).replace('_', '-')} is for a head in 3D, and --motion {motion} stays in the plane; "
            f"choose among {', '.join(in_3d)}, or give --motion-file"
        )
    return bool(options) or motion not in (None, *in_plane)


def _trace(source: Path | str, duration_s: float, limit: float, seed: int) -> Trace:
    """The motion in a file, or a drawn one of this kind."""
    from holdstill.simulation.motion_file import read_trace
    from holdstill.simulation.trace import draw_trace

    if isinstance(source, str):
        return draw_trace(cast(Any, source), duration_s, np.random.default_rng(seed), limit)
    trace = read_trace(source)
    if trace.times_s[-1] < duration_s:
        note = f"the motion file ends after {trace.times_s[-1]:g} s of the scan's {duration_s:g} s; the head then rests"
        typer.echo(f"note: {note}", err=True)
    return trace


def _poses_path(path: Path) -> Path:
    return path.parent / f"{path.stem}.poses.json"


def save_simulation(scan: RawScan, poses: np.ndarray, path: Path, motion: list[dict[str, Any]] | None = None) -> Path:
    """Write the scan and its poses. An earlier simulation may be replaced, and a measured scan may not."""
    vendor = "acquisitionSystemInformation/systemVendor"
    try:
        with open_scan(path) as earlier:
            simulated = earlier.header.text(vendor) == scan.header.text(vendor)
    except InputError:
        simulated = False
    if not simulated:
        protect_raw_data(path)
    shots = [dict(zip(_POSE_NAMES, pose, strict=True)) for pose in poses.tolist()]
    beside, content = _poses_path(path), _given(format=_POSES_FORMAT, shots=shots, motion=motion)
    with replacing(beside) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n")
        save_scan(scan, path)
    return beside
