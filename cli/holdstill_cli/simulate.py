"""`holdstill simulate`."""

from __future__ import annotations

import json
from dataclasses import fields, replace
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
from holdstill.simulation.protocol import PAPER_SMALL, Protocol, check_choice
from holdstill.simulation.spins import Physics
from holdstill.spelling import respelled

if TYPE_CHECKING:
    from holdstill.simulation.stack import SimulatedStack
    from holdstill.simulation.trace import Trace

_POSES_FORMAT = 1
_POSE_NAMES = ("read_mm", "phase_mm", "rotation_deg")
# From each option to its field.
_OF_THE_PROTOCOL = {
    "shots": "n_shots",
    "coils": "n_coils",
    "calibration_lines": "n_calibration_lines",
    "noise": "noise_fraction",
    "echo_spacing_ms": "echo_spacing_s",
    "matrix": "grid",
    "fov_mm": "grid",
} | {name: name for name in ("order", "acceleration", "echo_decay", "partial_fourier", "omitted_side", "reference")}
_GEOMETRY = ("thickness_mm", "gap_mm", "orientation", "tilt_deg", "offset_mm")
_OF_THE_LAYOUT = (*_GEOMETRY, "tr_s", "ti_s", "concatenations", "averages", "counter")
_FLAGS = {"switched_on": "with", "switched_off": "without"}
_ONLY_IN_3D = (*_OF_THE_LAYOUT, "motion_file", "motion_scale", *_FLAGS)
_EFFECTS = {each.name.replace("_", "-"): each.default for each in fields(Physics)}
_ON, _OFF = (", ".join(name for name, on in _EFFECTS.items() if on == choice) for choice in (True, False))
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same scan.")]


def simulate(
    context: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The raw file; the true poses go to NAME.poses.json.")],
    image: Annotated[Path | None, typer.Argument(metavar="[IMAGE.nii]", help="A head; by default a phantom.")] = None,
    slices: Annotated[int | None, typer.Option(min=1, help="[default: 1; 20 in 3D]")] = None,
    motion: Annotated[
        str | None,
        typer.Option(
            help="In-plane: still, step, walk or drift. In 3D: nod, jolt, jerks, coughs, shaking or tremor. "
            "[default: step; nod in 3D]"
        ),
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
    echo_spacing_ms: float = 10.0,
    partial_fourier: Annotated[float, typer.Option(help="The share of k-space's rows that is covered.")] = 1.0,
    omitted_side: Annotated[str, typer.Option(help="The rows that partial Fourier omits: low or high.")] = "low",
    reference: Annotated[str, typer.Option(help="The calibration lines: embedded or separate.")] = "embedded",
    contrast: Annotated[str | None, typer.Option(help="The phantom's: flair, t2 or t1. [default: flair]")] = None,
    seed: Seed = 0,
    preset: Annotated[
        str | None,
        typer.Option(
            help="A routine sequence in 3D, which other options may change: t2, flair, t1, sagittal or coronal. "
            "Or paper-small: the coil and protocol of method paper's own weights."
        ),
    ] = None,
    motion_file: Annotated[Path | None, typer.Option(metavar="FILE", help="3D: a CSV table of poses in time.")] = None,
    motion_scale: Annotated[float | None, typer.Option(help="3D: multiplies the motion. [default: 1]")] = None,
    thickness_mm: Annotated[float | None, typer.Option(help="3D: of a slice. [default: 4]")] = None,
    gap_mm: Annotated[float | None, typer.Option(help="3D: between slices. [default: 1]")] = None,
    orientation: Annotated[str | None, typer.Option(help="3D: axial, sagittal or coronal. [default: axial]")] = None,
    tilt_deg: Annotated[float | None, typer.Option(help="3D: rotates the stack about its phase axis.")] = None,
    offset_mm: Annotated[float | None, typer.Option(help="3D: moves the stack from the brain's middle.")] = None,
    ti_s: Annotated[float | None, typer.Option(help="3D: TI of slice-selective inversions. [default: none]")] = None,
    tr_s: Annotated[float | None, typer.Option(help="3D: TR. [default: 5, or what the slices need]")] = None,
    concatenations: Annotated[int | None, typer.Option(help="3D. [default: 1]")] = None,
    averages: Annotated[int | None, typer.Option(help="3D. [default: 1]")] = None,
    counter: Annotated[str | None, typer.Option(help="3D: count slices in space or time. [default: space]")] = None,
    switched_on: Annotated[
        list[str] | None, typer.Option("--with", metavar="EFFECT", help=f"3D: adds {_OFF}. Repeat it for several.")
    ] = None,
    switched_off: Annotated[
        list[str] | None, typer.Option("--without", metavar="EFFECT", help=f"3D: removes {_ON}.")
    ] = None,
) -> None:
    """Write the raw file of a moving head; by default in the protocol of Singh et al.

    With a 3D motion, a routine preset or any option marked 3D, the slices are a stack through one head.
    """
    from holdstill.raw.layout import check_limit
    from holdstill.simulation.anatomy import Volume
    from holdstill.simulation.coils import fixed_array
    from holdstill.simulation.head import fluid_of
    from holdstill.simulation.layout import Layout, Schedule
    from holdstill.simulation.presets import PRESETS, Preset
    from holdstill.simulation.study import simulate_scan

    check_limit("the matrix", max(matrix))
    for name, source in (("input image", image), ("motion file", motion_file)):
        if source and source.resolve() in (output.resolve(), _poses_path(output).resolve()):
            raise InputError(f"the output would overwrite the {name}")
    check_hdf5_name(output)
    if motion_file and (clash := _given(motion=motion, limit=limit)):
        raise InputError(f"--{next(iter(clash))} is for drawn motion; --motion-file takes only --motion-scale")
    if image and contrast:
        raise InputError("--contrast is the phantom's, and an image has its own")
    limit = 10.0 if limit is None else limit
    typed = {name: value for name, value in context.params.items() if _was_typed(context, name)}
    if preset is not None:
        check_choice("preset", preset := respelled(preset, known := [*PRESETS, "paper-small"]), known)
    in_3d = _in_3d(motion, [name for name in _ONLY_IN_3D if name in typed] + ["preset"] * (preset in PRESETS))
    if preset == "paper-small":
        _check_paper_small(typed, in_3d=in_3d)
    start = PRESETS.get(preset or "", Preset(PAPER_SMALL if preset else Protocol(), Layout(), "flair"))
    protocol, weighting = _protocol(start.protocol, typed), cast(Any, contrast or start.contrast)

    if not in_3d:
        array, kind = fixed_array(protocol.n_coils) if preset else None, cast(Any, motion or "step")
        scan, poses, _ = simulate_scan(protocol, slices or 1, kind, limit, seed, image, array, weighting)
        typer.echo(f"wrote {output} and {save_simulation(scan, poses, output)}")
        return
    changes = {name: typed[name] for name in _OF_THE_LAYOUT if name in typed} | _given(n_slices=slices)
    changes.setdefault("concatenations", min(start.layout.concatenations, slices or start.layout.n_slices))
    layout = replace(start.layout, **changes)
    physics = _physics(start.physics, switched_on or [], (switched_off or []) + ["echo-decay"] * (echo_decay == 0))
    trace = _trace(motion_file or motion or "nod", Schedule.plan(protocol, layout).duration_s, limit, seed)
    trace = trace if motion_scale is None else trace.scaled(motion_scale)
    head = Volume.load(image) if image else None
    if head and layout.ti_s and fluid_of(head) is None:
        typer.echo(f"note: {image} shows no bright fluid, as a T2 image does, so none can miss its inversion", err=True)
    stack = Preset(protocol, layout, weighting, physics).simulate(trace, seed, head)
    middle = np.argsort(layout.offsets_mm())[layout.n_slices // 2]
    typer.echo(f"wrote {output} and {save_simulation(stack.scan, stack.shots[middle], output, stack)}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _was_typed(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def _flag(name: str) -> str:
    return "--" + _FLAGS.get(name, name).replace("_", "-")


def _protocol(start: Protocol, typed: dict[str, Any]) -> Protocol:
    """`start` as the typed options change it."""
    changes = {field: typed[name] for name, field in _OF_THE_PROTOCOL.items() if name in typed}
    if "echo_spacing_s" in changes:
        changes["echo_spacing_s"] /= 1000
    matrix, fov_mm = (
        typed[name][::-1] if name in typed else getattr(start.grid, name) for name in ("matrix", "fov_mm")
    )
    changes["grid"] = Grid(matrix, fov_mm)
    return replace(start, **changes)


def _physics(start: Physics, switched_on: list[str], switched_off: list[str]) -> Physics:
    changes: dict[str, bool] = {}
    for names, choice in ((switched_on, True), (switched_off, False)):
        for name in (respelled(each, _EFFECTS) for each in names):
            check_choice("effect", name, list(_EFFECTS))
            if changes.setdefault(name.replace("-", "_"), choice) != choice:
                raise InputError(f"{name} is switched both on and off")
    return replace(start, **changes)


def _check_paper_small(typed: dict[str, Any], *, in_3d: bool) -> None:
    if in_3d:
        raise InputError("--preset paper-small is for in-plane motion")
    if clash := [name for name in _OF_THE_PROTOCOL if name in typed]:
        raise InputError(f"--preset paper-small fixes the protocol, so {_flag(clash[0])} cannot be given with it")


def _in_3d(motion: str | None, options: list[str]) -> bool:
    """Whether a call with this motion and these 3D options asks for a stack through one head."""
    from holdstill.simulation.trace import Drawn

    in_plane, in_3d = get_args(Motion), get_args(Drawn)
    if motion is not None:
        check_choice("motion", motion, list(dict.fromkeys(in_plane + in_3d)))
    if options and motion not in (None, *in_3d):
        raise InputError(
            f"{_flag(options[0])} is for a head in 3D, and --motion {motion} stays in-plane; "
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


def save_simulation(scan: RawScan, poses: np.ndarray, path: Path, stack: SimulatedStack | None = None) -> Path:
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
    beside, content = _poses_path(path), _given(format=_POSES_FORMAT, shots=shots)
    if stack:
        content |= _given(motion=stack.motion, echo_motion=stack.echo_motion, reference_pose=stack.reference_pose)
    with replacing(beside) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n")
        save_scan(scan, path)
    return beside
