"""`holdstill serve`, `send` and `chains`."""

from __future__ import annotations

import contextlib
import logging
import os
import re
import signal
import threading
import time
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from typing import Annotated, NoReturn

import typer

import holdstill_gadgets
from holdstill.errors import InputError
from holdstill.export.atomic import Staging, replacing
from holdstill.export.hdf5 import check_hdf5_name
from holdstill.export.images import Image, meta_of, write_images
from holdstill.export.outputs import Outputs
from holdstill.export.received import received_result
from holdstill.export.summary import report_of, summary_lines
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill.spelling import counted
from holdstill_cli.options import Group, Noise, RawFile, with_settings
from holdstill_gadgets import request
from holdstill_gadgets.client import send_scan
from holdstill_gadgets.pacing import Pacer
from holdstill_gadgets.request import LiveSettings

Port = Annotated[int, typer.Option(min=0, max=65535)]


@with_settings(LiveSettings)
def serve(
    settings: LiveSettings,
    host: Annotated[str, typer.Option(help="MRD has no login and no encryption; widen this with care.")] = "127.0.0.1",
    port: Port = 9002,
    save: Annotated[Path | None, typer.Option(help="Keep each incoming scan in this folder, for replay.")] = None,
    max_connections: Annotated[int, typer.Option(min=1)] = 128,
    max_raw_gb: Annotated[float, typer.Option(min=1e-6, max=1e6, help="Raw data held for all connections.")] = 16.0,
    idle_seconds: Annotated[float, typer.Option(min=0.1, max=1e6, help="End a connection that stays silent.")] = 600.0,
) -> None:
    """Correct scans that arrive over the network. The settings here are the defaults for every scan."""
    from holdstill_gadgets.server import Limits, Server

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    with Server((host, port), settings, Limits(max_connections, round(max_raw_gb * 1e9), idle_seconds), save) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: threading.Thread(target=server.shutdown).start())
        typer.echo(f"listening on {host}:{server.server_address[1]}")
        server.serve_forever(0.1)


def send(
    source: RawFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file for the images.")],
    host: str = "127.0.0.1",
    port: Port = 9002,
    chain: Annotated[str, typer.Option(help="A chain's name on the server, or a local XML file.")] = "holdstill.xml",
    timeout_seconds: Annotated[float, typer.Option(min=0.1, max=1e6, help="The longest silence to wait out.")] = 1800.0,
    group: Group = None,
    noise: Noise = None,
    pace: Annotated[bool, typer.Option("--pace", help="Keep to the time stamps, and time the answer.")] = False,
    report: Annotated[Path | None, typer.Option(help="Also write the JSON report.")] = None,
    motion: Annotated[Path | None, typer.Option(help="Also write the motion as .tsv, in fMRIPrep's columns.")] = None,
    nifti: Annotated[Path | None, typer.Option(help="Also write a NIfTI volume and its BIDS sidecar.")] = None,
    dicom: Annotated[Path | None, typer.Option(help="Also write a DICOM series into this folder.")] = None,
) -> None:
    """Send a raw file to holdstill serve or to Gadgetron, and store the images that come back."""
    wanted, outputs = _chain_to_send(chain), Outputs(None, report, dicom, nifti, motion=motion)
    check_hdf5_name(output)
    arrivals, announced, failure = list[tuple[float, Image]](), list[float](), None

    def notify(text: str) -> None:
        announced.extend([time.monotonic()] * bool(re.match(r"INFO +Provisional:", text)))
        # A server goes on without the chain, as it must for a scanner. Here a person has typed it, and can mend it.
        if text == request.FOREIGN_CHAIN:
            raise InputError(f"the chain {chain} has no Holdstill node, so the server would use none of its properties")
        if text == request.UNKNOWN_CHAIN and Path(chain).suffix:
            raise InputError(f"chain file not found: {chain}, and the server has no chain of that name either")
        typer.echo(text, err=True)

    with open_scan(source, group, noise) as scan:
        plan = plan_scan(scan, Settings()) if report or motion or nifti or dicom else None
        if plan:
            _check_ahead(replace(outputs, images=output), plan)
        pacer = Pacer(scan) if pace else None
        with replacing(output) as temporary:
            try:
                for image in send_scan(scan, (host, port), wanted, timeout_seconds, notify, pacer):
                    arrivals.append((time.monotonic(), image))  # one by one, to keep those before a failure
            except OSError as error:
                if not arrivals:
                    _fail(str(error))
                failure = error
            images = [image for _, image in arrivals]
            write_images(temporary, scan.header, images)
        if failure:
            _fail(f"{failure}; {output} has only the {counted(len(images), 'image')} that came before that")
        typer.echo(f"wrote {counted(len(images), 'image')} to {output}")
        if pacer:
            typer.echo(_delays(pacer.last_sent, arrivals, announced))
        if told := report_of(images):
            typer.echo("\n".join(summary_lines(told)))
        if plan:
            plan, result = received_result(plan, images)
            outputs.write(plan, lambda: result)
            if motion and not result.motion:
                typer.echo("the motion table has no rows, as no slices were solved as one head", err=True)


def _fail(cause: str) -> NoReturn:
    """In the server's own words, so that its lack of memory is not told as this machine's."""
    typer.echo(f"error: {cause}", err=True)
    raise typer.Exit(1)


def _check_ahead(outputs: Outputs, plan: ScanPlan) -> None:
    """`write` checks everything before it asks for the result, and leaves nothing if that never comes."""

    def stop() -> NoReturn:
        raise CancelledError

    with contextlib.suppress(CancelledError):
        outputs.write(plan, stop)


def _delays(last_sent: float, arrivals: list[tuple[float, Image]], announced: list[float]) -> str:
    """`announced` is when the lines from all trains came, which only travel as text."""

    def first_with(name: str) -> float | None:
        return next((moment for moment, image in arrivals if f"holdstill_{name}" in meta_of(image)), None)

    events = {
        "first image": arrivals[0][0],
        "provisional line from the first trains": first_with("provisional"),
        "provisional line": max(announced, default=None),
        "verdict": first_with("verdict"),
        "last image": arrivals[-1][0],
    }
    delays = (f"{name} {moment - last_sent:.2f} s" for name, moment in events.items() if moment is not None)
    return f"after the last readout: {', '.join(delays)}"


def _chain_to_send(chain: str) -> str | bytes:
    """A local file's content, or else the name."""
    if len(chain.encode(errors="replace")) > 1023:
        raise InputError("a chain's name has at most 1023 bytes")
    if os.path.isfile(chain):  # noqa: PTH113 (Path's raises for a long name)
        content = Path(chain).read_bytes()
        request.parse_chain(content, f"the chain {chain}")
        return content
    if Path(chain).name != chain or "\\" in chain or not chain.isprintable():
        raise InputError(f"chain file not found: {chain}")
    if request.chain_notes(chain.encode()):
        typer.echo(f"there is no file {chain} here, so the server is asked for its own chain of that name", err=True)
    return chain


def chains(
    install: Annotated[Path | None, typer.Option(help="Copy them into Gadgetron's config folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace chains that were edited there.")] = False,
) -> None:
    """List the Gadgetron chains, or install them."""
    package = Path(holdstill_gadgets.__file__).resolve().parent
    # A wheel carries them inside the package; a checkout has them at its top.
    shipped = sorted((package / "chains").glob("*.xml")) or sorted((package.parents[1] / "chains").glob("*.xml"))
    targets = [install / path.name if install else path for path in shipped]
    with Staging() as staging:
        for path, target in zip(shipped, targets, strict=True) if install else ():
            staging.reserve(target)
            if target.is_file() and target.read_bytes() != path.read_bytes() and not force:
                raise InputError(f"{target} exists with other content; add --force to replace it")
            staging.write(target, path.read_bytes())
        staging.commit()
    typer.echo("\n".join(map(str, targets)))
