"""The `holdstill-train` command."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.atomic import check_writable
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.settings import Settings
from holdstill_cli import command

app = command.application("Train and evaluate Holdstill's networks.")
RecipeName = Annotated[str, typer.Argument(metavar="RECIPE", help="A TOML file, or the name of a shipped recipe.")]


@app.command()
def prepare(
    recipe: RecipeName,
    training: Annotated[Path, typer.Argument(help="A folder of NIfTI, ISMRMRD or fastMRI files without motion.")],
    validation: Annotated[Path, typer.Argument(help="Such a folder of other people.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the prepared scans.")],
    motion: Annotated[
        Path | None, typer.Option(help="A folder of motion files; by default all motion is drawn.")
    ] = None,
) -> None:
    """Simulate moving scans to train on. Run it again to go on after an interruption."""
    from holdstill_training.editions import recipe_for
    from holdstill_training.store import prepare_splits

    prepare_splits(recipe_for(recipe, output, typer.echo), training, validation, output, motion)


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
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
) -> None:
    """Train the network. Run it again to go on after an interruption."""
    from holdstill.pipeline.device import choose_device
    from holdstill_training.editions import recipe_for
    from holdstill_training.fit import fit as train

    chosen = choose_device(Settings.parse({"device": device}).device)[0]
    train(recipe_for(recipe, prepared, typer.echo), prepared, output, chosen, typer.echo)
    typer.echo(f"the best weights are in {output / 'weights.safetensors'}")


@app.command()
def evaluate(
    recipe: Annotated[str, typer.Argument(metavar="RECIPE", help="A paper recipe; it gives the protocol.")],
    people: Annotated[Path, typer.Argument(help="A folder of scans of people who were not trained on.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the table and figures.")],
    weights: Annotated[Path | None, typer.Option(help="The paper's network, for HN-GT, HN and HN-R.")] = None,
    conv: Annotated[Path | None, typer.Option(help="The same without motion input, for Conv.")] = None,
    hybrid: Annotated[Path | None, typer.Option(help="Hybrid weights; by default the shipped ones.")] = None,
    slices: Annotated[int, typer.Option(min=1)] = 24,
) -> None:
    """Compare the paper's method with its baselines, and with physics and hybrid.

    The protocol of paper-small comes with weights for the paper's network and for Conv.
    """
    from holdstill_training.evaluate import compare, gather_methods
    from holdstill_training.publish import FILES, publish
    from holdstill_training.recipe import PaperRecipe, load_recipe
    from holdstill_training.sources import read_sources

    loaded = load_recipe(recipe)
    if not isinstance(loaded, PaperRecipe):
        raise InputError(
            'evaluate takes its protocol from a recipe with task = "paper"; give hybrid weights with --hybrid'
        )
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
