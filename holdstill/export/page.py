"""One self-contained HTML page for a scan. It holds no patient identifiers."""

from __future__ import annotations

import base64
import hashlib
import json
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from holdstill.data import ScanResult
from holdstill.export.page_motion import describe_motion
from holdstill.export.page_stacks import describe_stacks
from holdstill.export.report import tally
from holdstill.raw.plan import ScanPlan
from holdstill.spelling import counted

_SCRIPTS = ("page_picture.js", "page_motion.js", "page_input.js", "page.js")
_FINDINGS = {"rejected": "Could not be corrected", "uncorrected": "Not checked for motion"}
_MOST_LINKS = 8  # more would push the images off a phone's screen, and the strip shows them all


def make_page(plan: ScanPlan, result: ScanResult) -> str:
    """The verdict, which needs no script, and then a viewer for the stacks and their motion."""
    report, stacks = result.report, describe_stacks(plan, result)
    charts, chart_of = describe_motion(plan, result)
    scan = {"stacks": stacks, "charts": charts, "chartOf": chart_of, "incomplete": bool(report["incomplete"])}
    script = "\n".join(['"use strict";', *map(_source, _SCRIPTS)])
    advice, stop, motion = result.verdict.partition(". ")
    return Template(_source("page.html")).substitute(
        tally=tally(report),
        tone=_tone(result),
        advice=escape(advice + stop),
        motion=escape(motion),
        findings="".join(f"<li>{finding}</li>" for finding in _findings(report, stacks)),
        about=escape(_about(report)),
        style=_source("page.css"),
        # Only "<" can end a script element or open a comment in it.
        scan=json.dumps(scan, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _tone(result: ScanResult) -> str:
    """The status whose colour and sign the verdict takes."""
    statuses = {each.status for each in result.slices}
    if result.report["incomplete"] or "rejected" in statuses:
        return "rejected"
    return "uncorrected" if "uncorrected" in statuses else "corrected"


def _findings(report: dict[str, Any], stacks: list[dict[str, Any]]) -> list[str]:
    """As HTML."""
    findings = [f"<strong>Incomplete scan:</strong> {escape(report['incomplete'])}."] if report["incomplete"] else []
    for status, heading in _FINDINGS.items():
        links = [
            f'<a href="#viewer" data-index="{each["index"]}">image {position}'
            + (f" ({escape(stack['name'].lower())})" if len(stacks) > 1 else "")
            + "</a>"
            for stack in stacks
            for position, each in enumerate(stack["slices"], 1)
            if each["status"] == status
        ]
        if links:
            more = f" and {len(links) - _MOST_LINKS} more" if len(links) > _MOST_LINKS else ""
            findings.append(f"<strong>{heading}:</strong> {', '.join(links[:_MOST_LINKS])}{more}.")
    return findings + [f"<strong>Note:</strong> {escape(note)}." for note in report["notes"]]


def _about(report: dict[str, Any]) -> str:
    protocol = report["protocol"]
    parts = [protocol["name"], protocol["vendor"], counted(protocol["slices"], "slice")]
    parts += [f"{name.upper()} {value:g} ms" for name in ("tr", "te") if (value := protocol[f"{name}_ms"])]
    return " · ".join(filter(None, [*parts, counted(protocol["coils"], "coil"), f"method {report['method']}"]))
