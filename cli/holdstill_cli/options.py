"""What several commands share: arguments, and options made from the settings."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from holdstill.settings import Settings

RawFile = Annotated[
    Path, typer.Argument(metavar="RAW.h5", help="An ISMRMRD file, an MRD stream or a Siemens twix file.")
]
Group = Annotated[str | None, typer.Option(help="Of several scans in a file: the HDF5 group, or the number from 1.")]
Noise = Annotated[Path | None, typer.Option(metavar="FILE", help="Take the noise scan from this raw file.")]
Command = Callable[..., None]


def with_settings(model: type[Settings], *names: str) -> Callable[[Command], Command]:
    """Give a command an option for each setting, or for those named, and pass it their result as `settings`."""
    fields = {name: field for name, field in model.model_fields.items() if name in names or not names}

    def decorate(function: Command) -> Command:
        signature = inspect.signature(function, eval_str=True)
        parameters = [each for each in signature.parameters.values() if each.name != "settings"]
        for name, field in fields.items():
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            shown = "" if field.default in (None, False) else f" [default: {field.default}]"
            metavar = "|".join(choices) or (
                "N" if Path not in get_args(field.annotation) else "DIR" if name.endswith("folder") else "FILE"
            )
            option = typer.Option(
                None, f"--{name.replace('_', '-')}", help=f"{field.description}{shown}", metavar=metavar
            )
            kind: Any = bool | None if field.annotation is bool else str | None
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind))

        @functools.wraps(function)
        def command(**arguments: Any) -> None:
            given = {name: value for name in fields if (value := arguments.pop(name)) is not None}
            function(settings=model.parse(given), **arguments)

        command.__dict__["__signature__"] = signature.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        del command.__dict__["__wrapped__"]
        return command

    return decorate
