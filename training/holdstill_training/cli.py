"""The `holdstill-train` command."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.atomic import check_writable
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.settings import Settings
from holdstill_cli import command

if TYPE_CHECKING:
    from holdstill_training.hybrid.people import People

app = command.application("Train and evaluate Holdstill's networks.")
RecipeName = Annotated[str, typer.Argument(metavar="RECIPE", help="A TOML file, or the name of a shipped recipe.")]
Training = Annotated[Path, typer.Argument(help="A folder of NIfTI, ISMRMRD or fastMRI files without motion.")]
Validation = Annotated[Path, typer.Argument(help="Such a folder of other people.")]
Motion = Annotated[Path | None, typer.Option(help="A folder of motion files; by default all motion is drawn.")]
Device = Annotated[str, typer.Option(help="auto, cpu or cuda.")]
Steps = Annotated[int | None, typer.Option(min=1, help="In place of the recipe's; a finished run goes on to more.")]


@app.command()
def prepare(
    recipe: RecipeName,
    training: Training,
    validation: Validation,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the prepared scans.")],
    motion: Motion = None,
) -> None:
    """Simulate moving scans to train on. Run it again to go on after an interruption."""
    from holdstill_training.editions import recipe_for
    from holdstill_training.store import prepare_splits

    prepare_splits(recipe_for(recipe, output, typer.echo), training, validation, output, motion, typer.echo)


@app.command()
def mix(
    before: Annotated[Path, typer.Argument(help="An ISMRMRD scan of a still head.")],
    after: Annotated[Path, typer.Argument(help="The same protocol with the head in another pose.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The moved scan.")],
    shot: Annotated[int, typer.Option(help="The first shot, counted from 0, to take from the second scan.")] = 3,
    echo_train_length: int | None = None,
) -> None:
    """Prepare a scan with real motion from two scans without."""
    from holdstill_training.mix import mix_scans

    check_hdf5_name(output)
    mix_scans(before, after, shot, output, Settings.parse({"echo_train_length": echo_train_length}))


@app.command()
def fit(
    recipe: RecipeName,
    prepared: Annotated[Path, typer.Argument(help="The folder that prepare filled.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for weights, checkpoint and curves.")],
    device: Device = "auto",
    steps: Steps = None,
    start: Annotated[Path | None, typer.Option(help="Weights to start from; by default random ones.")] = None,
) -> None:
    """Train the network. Run it again to go on after an interruption."""
    from holdstill.pipeline.device import choose_device
    from holdstill_training.editions import recipe_for
    from holdstill_training.fit import fit as train

    chosen = choose_device(Settings.parse({"device": device}).device)[0]
    loaded = recipe_for(recipe, prepared, typer.echo)
    train(loaded.with_steps(steps or loaded.fit.steps), prepared, output, chosen, typer.echo, start)
    typer.echo(f"the best weights are in {output / 'weights.safetensors'}")


@app.command()
def tune(
    training: Training,
    validation: Validation,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the prepared scans and the run.")],
    motion: Motion = None,
    recipe: Annotated[str, typer.Option(help="A TOML file, or the name of a shipped recipe.")] = "tune",
    steps: Steps = None,
    device: Device = "auto",
) -> None:
    """Fine-tune the shipped weights on a site's own scans: prepare and fit in one."""
    from holdstill.recon.networks.weights import SHIPPED_WEIGHTS

    Settings.parse({"device": device})
    prepare(recipe, training, validation, output / "prepared", motion)
    fit(recipe, output / "prepared", output, device, steps, SHIPPED_WEIGHTS)


@app.command()
def calibrate(
    people: Annotated[list[Path], typer.Argument(help="Folders of scans without motion.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The weights with their new calibration.")],
    weights: Annotated[Path | None, typer.Option(help="By default the shipped ones.")] = None,
    motion: Motion = None,
    scans: Annotated[int, typer.Option(min=1, help="How many stacks to simulate, and pairs of lone slices.")] = 48,
    largest_matrix: Annotated[int, typer.Option(min=64)] = 256,
    physics: Annotated[bool, typer.Option("--physics", help="Write method physics' calibration, as JSON.")] = False,
    device: Device = "auto",
) -> None:
    """Fit the estimated error to the true one, on new simulated scans. Run it again to go on after an interruption."""
    from holdstill_training.calibration.run import calibrate as run

    settings = Settings.parse({"method": "physics" if physics else "hybrid", "weights": weights, "device": device})
    run(_people(people, motion), settings, output, scans, typer.echo, largest_matrix)


def _people(folders: list[Path], motion: Path | None) -> People:
    from holdstill_training.hybrid.people import People
    from holdstill_training.sources import chosen, read_sources
    from holdstill_training.store import read_traces

    traces, by_folder = read_traces(motion), {folder: read_sources(folder) for folder in folders}
    return People(
        [each for folder, own in by_folder.items() for each in chosen(own, folder, typer.echo, stacks=True)], traces
    )


@app.command()
def evaluate(
    recipe: Annotated[str, typer.Argument(metavar="RECIPE", help="A recipe; it gives the protocol.")],
    people: Annotated[Path, typer.Argument(help="A folder of scans of people who were not trained on.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the table and figures.")],
    weights: Annotated[Path | None, typer.Option(help="The paper's network, for HN-GT, HN and HN-R.")] = None,
    conv: Annotated[Path | None, typer.Option(help="The same without motion input, for Conv.")] = None,
    hybrid: Annotated[Path | None, typer.Option(help="Hybrid weights; by default the shipped ones.")] = None,
    slices: Annotated[int, typer.Option(min=1, help="For a paper recipe.")] = 24,
    stacks: Annotated[int, typer.Option(min=1, help="For a hybrid recipe.")] = 8,
    motion: Motion = None,
) -> None:
    """Compare your weights with the shipped ones on the same stacks, or the paper's method with its baselines.

    The recipe's task chooses which. The protocol of paper-small comes with weights for the paper's network and Conv.
    """
    from holdstill_training.evaluate import compare, gather_methods
    from holdstill_training.publish import FILES, publish
    from holdstill_training.recipe import PaperRecipe, load_recipe
    from holdstill_training.sources import read_sources

    loaded = load_recipe(recipe)
    if not isinstance(loaded, PaperRecipe):
        from holdstill_training.comparison import compare_weights

        if conv or (weights and hybrid):
            raise InputError("a hybrid recipe compares one file of weights with the shipped ones; give it as --weights")
        typer.echo(compare_weights(loaded, _people([people], motion), weights or hybrid, stacks, output))
        return
    methods, sources = gather_methods(loaded, weights, conv, hybrid), read_sources(people)
    check_writable(*(output / name for name in FILES))
    typer.echo(publish(compare(loaded, sources, slices, methods), output))


def main() -> None:
    """The entry point."""
    try:
        command.run(app)
    except ModuleNotFoundError as error:
        typer.echo(f'error: {error.name} is missing; install the training extra: pip install ".[training]"', err=True)
        sys.exit(1)
