"""`holdstill check-protocol`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import numpy as np
import typer

from holdstill.api import correct_plan
from holdstill.errors import InputError
from holdstill.raw.header import Header, decode_text
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill.spelling import counted
from holdstill_cli.options import Group, Noise, with_settings
from holdstill_cli.tables import aligned

if TYPE_CHECKING:
    from holdstill.simulation.presets import Preset
    from holdstill.simulation.trace import Trace

FORMAT = 1
_WORTH_DB = 0.5
_HEADER_BYTES = 1 << 24


@with_settings(Settings, "method", "weights", "device", "echo_train_length", "shots_from", "workers")
def check_protocol(
    source: Annotated[Path, typer.Argument(metavar="RAW.h5|HEADER.xml", help="A still scan, or its ISMRMRD header.")],
    settings: Settings,
    slices: Annotated[
        int, typer.Option(min=3, max=64, help="Of the simulated stack; the outer two are not scored.")
    ] = 6,
    trials: Annotated[int, typer.Option(min=1, max=100, help="Heads, each with its own motion.")] = 2,
    motion: Annotated[str, typer.Option(help="nod, jolt, jerks, coughs, shaking or tremor.")] = "nod",
    order: Annotated[
        str | None, typer.Option(help="For a header: interleaved, centric, sequential or paper. [default: interleaved]")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    group: Group = None,
    noise: Noise = None,
) -> None:
    """Simulate motion under a scan's protocol: the gain to expect, and the change that would help most."""
    from holdstill.simulation.layout import Schedule
    from holdstill.simulation.site_protocol import changes, from_header, from_scan
    from holdstill.simulation.trace import draw_trace

    if settings.method not in ("hybrid", "physics"):
        raise InputError("check-protocol needs method hybrid or physics")
    if header := _lone_header(source):
        start, assumed = from_header(header, slices, settings.echo_train_length, cast(Any, order or "interleaved"))
    elif order:
        raise InputError("--order is for a header; a raw file shows its own line order")
    else:
        with open_scan(source, group, noise) as scan:
            start, assumed = from_scan(plan_scan(scan, settings), slices)
    presets = {"as it is": start, **dict(changes(start))}
    durations_s = [Schedule.plan(each.protocol, each.layout).duration_s for each in presets.values()]
    # All protocols meet the same motion. A single jolt must fall within the shortest.
    drawn_s = (min if motion == "jolt" else max)(durations_s)
    traces = [draw_trace(cast(Any, motion), drawn_s, np.random.default_rng(seed), 5.0) for seed in range(trials)]
    # A simulated scan shows its shots by itself.
    settings, rows = (
        settings.model_copy(update={"echo_train_length": None, "shots_from": "auto"}),
        list[dict[str, Any]](),
    )
    for (name, preset), duration_s in zip(presets.items(), durations_s, strict=True):
        typer.echo(f"simulating {len(rows) + 1} of {len(presets)}: {name}", err=True)
        rows.append({"protocol": name, "scan_time": duration_s / durations_s[0]} | _tried(preset, traces, settings))
    report = {
        "format": FORMAT,
        "simulated": _described(start, traces, motion, durations_s[0]),
        "assumed": assumed,
        "protocols": rows,
    }
    report |= {"gain_db": rows[0]["holdstill_db"] - rows[0]["arc_db"], "best_change": best_change(rows)}
    typer.echo(json.dumps(report, indent=1) if as_json else _in_words(report))


def best_change(rows: list[dict[str, Any]]) -> str | None:
    """Of those that gain enough over the first row, and lose in no trial."""
    gains_db = {each["protocol"]: np.subtract(each["trials_db"], rows[0]["trials_db"]) for each in rows[1:]}
    worth = {name: own.mean() for name, own in gains_db.items() if own.mean() >= _WORTH_DB and own.min() > 0}
    return max(worth, key=worth.__getitem__, default=None)


def _lone_header(path: Path) -> Header | None:
    """Whatever cannot be read here is left to the reader of raw files, which names the cause."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(256)
            return Header(start + file.read(_HEADER_BYTES)) if decode_text(start).startswith("<") else None
    except OSError:
        return None


def _tried(preset: Preset, traces: list[Trace], settings: Settings) -> dict[str, Any]:
    """Mean PSNR against the truth, in the inner slices. A rejected slice counts with its ARC image."""
    from holdstill.simulation.scoring import head_mask
    from holdstill_cli.compare_scores import scores

    psnrs_db, statuses = [], list[str]()
    for seed, trace in enumerate(traces):
        stack = preset.simulate(trace, seed)
        result = correct_plan(plan_scan(stack.scan, settings), settings)
        peak = float(np.quantile(stack.truths, 0.99))
        psnrs_db.append(
            [
                [
                    scores(image, truth, head_mask(truth, peak), peak)["psnr_db"]
                    for image in (each.arc_image, each.image)
                ]
                for each, truth in zip(result.slices[1:-1], stack.truths[1:-1], strict=True)
            ]
        )
        statuses += [each.status for each in result.slices[1:-1]]
    arc_db, own_db = np.mean(psnrs_db, axis=1).T
    return {
        "arc_db": float(arc_db.mean()),
        "holdstill_db": float(own_db.mean()),
        "trials_db": own_db.tolist(),
        "trial_gains_db": (own_db - arc_db).tolist(),
        "rejected_fraction": float(np.mean([each in ("rejected", "uncorrected") for each in statuses])),
    }


def _described(preset: Preset, traces: list[Trace], motion: str, duration_s: float) -> str:
    protocol, layout = preset.protocol, preset.layout
    spans = np.max([np.ptp(each.poses_at(np.arange(0, duration_s, 0.02)), axis=0) for each in traces], axis=0)
    return (
        f"{counted(len(traces), 'phantom head')} with the motion {motion}, over up to {spans[:3].max():.1f} mm and "
        f"{spans[3:].max():.1f} deg, in {layout.n_slices} {layout.orientation} slices "
        f"of {layout.thickness_mm:g} mm with gaps of {layout.gap_mm:g} mm; matrix {protocol.grid.matrix[1]} x "
        f"{protocol.grid.matrix[0]}, {protocol.n_coils} coils, acceleration {protocol.acceleration}, "
        f"{protocol.n_shots} shots of up to {max(map(len, protocol.trains()))} lines"
    )


def _in_words(report: dict[str, Any]) -> str:
    rows = report["protocols"]
    table = [["protocol", "ARC dB", "Holdstill dB", "rejected", "scan time"]] + [
        [each["protocol"], f"{each['arc_db']:.1f}", f"{each['holdstill_db']:.1f}"]
        + [f"{each[key]:.0%}" for key in ("rejected_fraction", "scan_time")]
        for each in rows
    ]
    gains_db = rows[0]["trial_gains_db"]
    spread = f" (from {min(gains_db):.1f} to {max(gains_db):.1f})" * (len(gains_db) > 1)
    advice = f"No change that was tried adds {_WORTH_DB} dB and helps in every trial."
    if best := next((each for each in rows if each["protocol"] == report["best_change"]), None):
        advice = (
            f"What would help most: {best['protocol']}. "
            f"It adds {best['holdstill_db'] - rows[0]['holdstill_db']:.1f} dB, "
            f"at {best['scan_time']:.0%} of the scan time."
        )
    lines = [f"Simulated: {report['simulated']}.", *(f"Assumed: {each}." for each in report["assumed"])]
    expected = (
        f"Expect a gain of about {report['gain_db']:.1f} dB over ARC{spread}, "
        f"with {rows[0]['rejected_fraction']:.0%} of the slices rejected."
    )
    return "\n".join([*lines, "", aligned(table), "", expected, advice])
