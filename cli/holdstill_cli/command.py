"""What the project's commands share: their exit status and how they fail."""

from __future__ import annotations

import gc
import os
import re
import signal
import sys
from importlib.metadata import version

import typer

from holdstill.errors import InputError, one_line
from holdstill.pipeline.allocator import keep_freed_memory

_INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")  # the last stand for bytes that are no UTF-8


def visible(text: str) -> str:
    """With Python's escapes for what would break a line, steer a terminal, or fail to be encoded."""
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], text)


def application(help_text: str) -> typer.Typer:
    """A command with subcommands, whose tracebacks never show the values of variables."""
    app = typer.Typer(
        help=help_text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback()
    def options(
        _: bool = typer.Option(False, "--version", callback=_tell_version, is_eager=True, help="Print the version."),
    ) -> None:
        pass

    return app


def _tell_version(asked: bool) -> None:
    if asked:
        typer.echo(f"holdstill {version('holdstill')}")
        raise typer.Exit


def run(app: typer.Typer) -> None:
    """Exit with 2 and the cause for input that cannot be used, and with 1 for any other failure."""
    keep_freed_memory()
    # Unwind on SIGTERM too, so that half-written files are removed.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        app()
    except Exception as error:
        if (cause := one_line(error)) is None:
            raise
        typer.echo(f"error: {visible(cause)}", err=True)
        try:
            sys.stdout.flush()
        except OSError:  # the full disk is standard output's, and Python would complain again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # Python would spend half a second on sorting torch's objects as it exits
