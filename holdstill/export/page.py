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
from holdstill.export.page_words import tone
from holdstill.export.report import tally
from holdstill.raw.plan import ScanPlan
from holdstill.spelling import counted

_SCRIPTS = (*(f"page_{part}.js" for part in ("shared", "picture", "motion", "input", "stage", "tiles")), "page.js")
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
        tone=tone(result.verdict, result.slices),
        advice=escape(advice + stop),
        motion=escape(motion),
        findings="".join(f"<li>{finding}</li>" for finding in _findings(report, stacks)),
        about=escape(_about(report)),
        sheets="".join(map(_sheet, stacks)),
        several="several" * (len(stacks) > 1),
        provenance=escape(_provenance(report)),
        style=_source("page.css"),
        # Only "<" can end a script element or open a comment in it.
        scan=json.dumps(scan, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _sheet(stack: dict[str, Any]) -> str:
    """A stack's own line as HTML. For printing, the script adds its images."""
    name, verdict, figures = (escape(stack[key]) for key in ("name", "verdict", "figures"))
    link = f'<a href="#viewer" data-index="{stack["slices"][len(stack["slices"]) // 2]["index"]}">{name}</a>'
    return (
        f'<article class="{stack["tone"]}"><h2><span class="sign" aria-hidden="true"></span> {link}</h2>'
        f'<p>{verdict}</p><p class="quiet">{figures}</p><div class="paper"></div></article>'
    )


def _findings(report: dict[str, Any], stacks: list[dict[str, Any]]) -> list[str]:
    """As HTML."""
    findings = [f"<strong>Incomplete scan:</strong> {escape(report['incomplete'])}."] if report["incomplete"] else []
    for status, heading in _FINDINGS.items():
        links = [
            f'<a href="#viewer" data-index="{each["index"]}">slice {each["number"]}</a>'
            for stack in stacks
            for each in stack["slices"]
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


def _provenance(report: dict[str, Any]) -> str:
    if not (provenance := report.get("provenance")):
        return "Holdstill."
    changed = ", ".join(
        f"{name} {value if isinstance(value, str) else json.dumps(value)}"
        for name, value in provenance["settings"].items()
    )
    settings, weights = f"Settings: {changed}" if changed else "Default settings", provenance["weights"]
    network = f"Weights: {weights['name']}, SHA-256 {weights['sha256']}" if weights else "No network"
    return f"Holdstill {provenance['version']}. {settings}. {network}."
