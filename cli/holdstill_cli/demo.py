"""`holdstill demo`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.table import Table

from holdstill.data import Grid, TrainPose
from holdstill.export.atomic import replacing
from holdstill.export.outputs import Outputs
from holdstill.export.report import tally
from holdstill.settings import Settings
from holdstill.simulation.protocol import Protocol
from holdstill_cli.archive import replay_file
from holdstill_cli.options import with_settings
from holdstill_cli.simulate import Seed, save_simulation

if TYPE_CHECKING:
    from holdstill.simulation.stack import SimulatedStack

# The paper's coils and shots, so that weights for its method serve here too.
_PROTOCOL = Protocol(Grid((176, 192), (209.0, 228.0)), 44, 2, 24, 6, "interleaved", 0.005)
_FOLDER, _N_SLICES, _SEED = Path("holdstill-demo"), 10, 2


@with_settings(Settings, "method", "weights", "device")
def demo(
    settings: Settings,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")] = _FOLDER,
    seed: Seed = _SEED,
) -> None:
    """Simulate a nodding head, correct it, and compare the motion found with the true one."""
    n_slices = 3 if settings.method == "paper" else _N_SLICES  # that method takes minutes for a slice
    typer.echo(f"Simulating {n_slices} slices of a head that nods (44 coils, 6 shots, R = 2)")
    stack, number = simulate_nodding(n_slices, seed), n_slices // 2
    save_simulation(stack.scan, stack.shots[number], output / "raw.h5", stack)
    outputs = Outputs(output / "images.h5", output / "report.json", html=output / "report.html")
    result = replay_file(output / "raw.h5", outputs, settings)

    middle = result.slices[number]
    if middle.motion:
        Console().print(_compared(middle.motion, [train for train in stack.motion if train["slice"] == number]))
    panels = {"uncorrected": middle.arc_image, f"Holdstill: {middle.status}": middle.image}
    draw_panels(output / "before_after.png", panels | {"the truth": stack.truths[number]})
    typer.echo(f"{tally(result.report)}. {result.verdict}")
    typer.echo(f"Open {output / 'before_after.png'} or {outputs.html}")


def simulate_nodding(n_slices: int = _N_SLICES, seed: int = _SEED) -> SimulatedStack:
    """An axial stack through a phantom."""
    from holdstill.simulation.layout import Layout
    from holdstill.simulation.stack import simulate_stack

    return simulate_stack(_PROTOCOL, Layout(n_slices), seed=seed)


def draw_panels(path: Path, panels: dict[str, np.ndarray]) -> None:
    """Side by side, as a radiologist sees them. The simulator's phase runs to the right, and its readout forward."""
    from matplotlib.figure import Figure

    from holdstill.export.images import white_level

    figure, white = Figure((9.6, 3.9), facecolor="black", layout="constrained"), white_level(panels["the truth"])
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels.T[::-1, ::-1], cmap="gray", vmin=0, vmax=white, interpolation="lanczos")
        axes.set_title(title, color="white")
        axes.set_axis_off()
        for letter, across in (("R", 0.02), ("L", 0.95)):
            axes.text(across, 0.5, letter, color="0.7", transform=axes.transAxes)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)


def _compared(found: Sequence[TrainPose], true: Sequence[dict[str, Any]]) -> Table:
    """The middle slice's trains, each from the first, since any one pose may serve as zero."""
    ours = np.array([(train.rotation_deg[0], train.shift_mm[2], train.shift_mm[1]) for train in found])
    theirs = np.array([(train["rotation_deg"][0], train["shift_mm"][2], train["shift_mm"][1]) for train in true])
    table = Table("time s", *(f"{name}\nfound   true" for name in ("nod deg", "upward mm", "backward mm")))
    for train, *rows in zip(found, (ours - ours[0]).round(2) + 0, (theirs - theirs[0]).round(2) + 0, strict=True):
        table.add_row(f"{train.time_s:.1f}", *("{:5.2f} {:6.2f}".format(*pair) for pair in zip(*rows, strict=True)))
    return table
