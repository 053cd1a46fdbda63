"""The `holdstill-train` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from holdstill import command
from holdstill.settings import Settings

app = command.application("Train the weights of Holdstill's hybrid method.")
RecipeName = Annotated[str, typer.Argument(metavar="RECIPE", help="A TOML file, or the name of a shipped recipe.")]


@app.command()
def prepare(
    recipe: RecipeName,
    training: Annotated[Path, typer.Argument(help="A folder of NIfTI volumes to train on.")],
    validation: Annotated[Path, typer.Argument(help="A folder of NIfTI volumes of other people.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the prepared scans.")],
) -> None:
    """Simulate and solve moving scans. Run it again to go on after an interruption."""
    from holdstill_training.hybrid.store import prepare_splits
    from holdstill_training.recipe import load_recipe

    prepare_splits(load_recipe(recipe), training, validation, output)


@app.command()
def fit(
    recipe: RecipeName,
    prepared: Annotated[Path, typer.Argument(help="The folder that prepare filled.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for weights and checkpoint.")],
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
) -> None:
    """Train the network. Run it again to go on after an interruption."""
    from holdstill.device import choose_device
    from holdstill_training.fit import fit as train
    from holdstill_training.recipe import load_recipe

    train(load_recipe(recipe), prepared, output, choose_device(Settings.parse({"device": device}).device), typer.echo)
    typer.echo(f"the best weights are in {output / 'weights.safetensors'}")


def main() -> None:
    """The entry point."""
    command.run(app)
