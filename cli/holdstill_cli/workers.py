"""`holdstill workers`."""

from __future__ import annotations

import hashlib
import json
import re
from typing import Annotated

import typer

from holdstill.errors import InputError
from holdstill.export.leftovers import taking_turns
from holdstill_gadgets.own_folder import own_folder

_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", re.ASCII)


def workers(addresses: Annotated[list[str], typer.Argument(metavar="HOST:PORT...")]) -> None:
    """List Gadgetron's workers, from the next one at each call. This is for GADGETRON_REMOTE_WORKER_COMMAND.

    Gadgetron deals each scan from the first worker on, so with a fixed list a scan of one stack never reaches another.
    """
    for address in addresses:
        if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match[1]) < 65536:
            raise InputError(f"a worker must be like host:9002 or [::1]:9002, not {address!r}")
    try:
        first = _next_turn(addresses)
    except OSError as error:  # without a list Gadgetron would use no worker at all
        typer.echo(f"the workers cannot take turns: {error}", err=True)
        first = 0
    typer.echo(json.dumps(addresses[first:] + addresses[:first]))


def _next_turn(addresses: list[str]) -> int:
    path = own_folder() / f"turn-{hashlib.sha256(' '.join(addresses).encode()).hexdigest()[:16]}"
    with taking_turns(path):
        last = path.read_bytes() if path.exists() else b""
        turn = (int(last) + 1) % len(addresses) if last.isdigit() else 0
        path.write_text(str(turn))
    return turn
