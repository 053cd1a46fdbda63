"""`holdstill simulate` and `holdstill demo`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
import typer
from rich.console import Console
from rich.table import Table

from holdstill.atomic import replacing
from holdstill.data import Grid
from holdstill.errors import InputError
from holdstill.export.outputs import Outputs, protect_raw_data
from holdstill.export.report import tally
from holdstill.raw.scan import RawScan, open_scan
from holdstill.settings import Settings
from holdstill.simulation.protocol import Protocol
from holdstill_gadgets.cli.options import with_settings
from holdstill_gadgets.cli.replay import replay_file

_POSES_FORMAT = 1
_POSE_NAMES = ("read_mm", "phase_mm", "rotation_deg")
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same scan.")]


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The raw file; the true poses go to NAME.poses.json.")],
    image: Annotated[Path | None, typer.Argument(metavar="[IMAGE.nii]", help="A head; by default a phantom.")] = None,
    slices: Annotated[int, typer.Option(min=1)] = 1,
    motion: Annotated[str, typer.Option(help="still, step, walk or drift.")] = "step",
    limit: Annotated[float, typer.Option(help="The largest motion, in mm and deg.")] = 10.0,
    order: Annotated[str, typer.Option(help="paper, interleaved, centric, sequential or random.")] = "paper",
    shots: int = 6,
    acceleration: int = 3,
    coils: int = 44,
    calibration_lines: int = 36,
    matrix: Annotated[tuple[int, int], typer.Option(metavar="READ PHASE")] = (256, 256),
    fov_mm: Annotated[tuple[float, float], typer.Option(metavar="READ PHASE")] = (260.0, 260.0),
    noise: Annotated[float, typer.Option(help="Energy of the noise over that of the signal.")] = 0.05,
    echo_decay: Annotated[float, typer.Option(help="Duration of an echo train over T2.")] = 0.0,
    seed: Seed = 0,
) -> None:
    """Write the raw file of a moving head; by default in the protocol of Singh et al."""
    from holdstill.raw.layout import check_limit
    from holdstill.simulation.study import simulate_scan

    check_limit("the matrix", max(matrix))
    if image and image.resolve() == output.resolve():
        raise InputError("the output would overwrite the input image")
    grid = Grid(matrix[::-1], fov_mm[::-1])
    protocol = Protocol(grid, coils, acceleration, calibration_lines, shots, cast(Any, order), noise, echo_decay)
    scan, poses, _ = simulate_scan(protocol, slices, cast(Any, motion), limit, seed, image)
    typer.echo(f"wrote {output} and {_save(scan, poses, output)}")


@with_settings(Settings, "method", "weights", "device")
def demo(
    settings: Settings,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")] = Path(
        "holdstill-demo"
    ),
    seed: Seed = 2,
) -> None:
    """Simulate a moving scan, correct it, and compare the poses found with the true ones."""
    from holdstill.export.images import white_level
    from holdstill.export.page import grey
    from holdstill.simulation.study import simulate_scan

    typer.echo("Simulating 3 slices of a head that moves between shots (44 coils, 6 shots, R = 3)")
    scan, poses, truths = simulate_scan(Protocol(), 3, "step", 10.0, seed)
    _save(scan, poses, output / "raw.h5")
    outputs = Outputs(output / "images.h5", output / "report.json", html=output / "report.html")
    result = replay_file(output / "raw.h5", outputs, settings)

    middle = result.slices[1]
    table = Table("shot", *(f"{name.replace('_', ' ')}\nfound   true" for name in _POSE_NAMES), "reliable")
    for number, (shot, truth) in enumerate(zip(middle.shots, poses, strict=False)):
        pairs = (
            f"{round(getattr(shot, name), 2) + 0:5.2f} {true:6.2f}"
            for name, true in zip(_POSE_NAMES, truth, strict=True)
        )
        table.add_row(str(number), *pairs, "yes" if shot.reliable else "no")
    Console().print(table)
    panels = np.hstack([each.T for each in (middle.arc_image, middle.image, truths[1])])[::-1]  # nose up
    with replacing(output / "before_after.png") as temporary:
        grey(panels, white_level(truths[1])).save(temporary, "png")
    typer.echo(f"{tally(result.report)}. Open {output / 'before_after.png'} (before, after, truth) or {outputs.html}")


def _save(scan: RawScan, poses: np.ndarray, path: Path) -> Path:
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
    beside = path.parent / f"{path.stem}.poses.json"
    with replacing(beside) as temporary:
        temporary.write_text(json.dumps({"format": _POSES_FORMAT, "shots": shots}, indent=1) + "\n")
        scan.save(path)
    return beside
