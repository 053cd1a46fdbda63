"""A comparison as a table, JSON and figures."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from holdstill.export.atomic import Staging
from holdstill_training.evaluate import Comparison

FORMAT = 1
FILES = ("table.md", "scores.json", "scores.png", "example.png")


def publish(comparison: Comparison, folder: Path) -> str:
    """Write all of `FILES` or none; return the table."""
    table, paths = _table(comparison), [folder / name for name in FILES]
    texts = table, json.dumps({"format": FORMAT, "methods": comparison.scores})
    with Staging() as staging:
        staging.reserve(*paths)
        for path, text in zip(paths[:2], texts, strict=True):
            staging.write(path, f"{text}\n".encode())
        for path, figure in zip(paths[2:], (_score_figure(comparison), _example_figure(comparison)), strict=True):
            with staging.writing(path) as temporary:
                figure.savefig(temporary, format="png", dpi=90)
        staging.commit()
    return table


def _table(comparison: Comparison) -> str:
    rows = [
        "| method | slices | SSIM | PSNR dB | MSE | pose error, strong | weak | rejected | s a slice |",
        "|---" * 9 + "|",
    ]
    for name, entries in comparison.scores.items():
        cells = ["-"] * 7
        if entries:
            mean = {
                key: np.mean([entry[key] for entry in entries])
                for key in ("ssim", "psnr_db", "mse", "rejected", "seconds")
            }
            errors = ([error for entry in entries for error in entry[key]] for key in ("strong_errors", "weak_errors"))
            cells = [f"{mean['ssim']:.3f}", f"{mean['psnr_db']:.1f}", f"{mean['mse']:.1e}"]
            cells += [f"{np.median(each):.2f}" if each else "-" for each in errors]
            cells += [f"{mean['rejected']:.0%}", f"{mean['seconds']:.2f}"]
        rows.append(f"| {name} | {len(entries)} | {' | '.join(cells)} |")
    return "\n".join(rows)


def _score_figure(comparison: Comparison) -> Figure:
    figure = Figure((13, 4), layout="constrained")
    quality, gain, poses = figure.subplots(1, 3)
    scores = {name: entries for name, entries in comparison.scores.items() if entries}
    similarities = {name: np.array([entry["ssim"] for entry in entries]) for name, entries in scores.items()}
    errors = {
        f"{name}, {kind}": np.maximum(values, 1e-3)
        for name, entries in scores.items()
        for kind in ("strong", "weak")
        if (values := [error for entry in entries for error in entry[f"{kind}_errors"]])
    }
    for axes, groups, label in ((quality, similarities, "SSIM"), (poses, errors, "pose error, mm or deg")):
        if groups:
            axes.boxplot(list(groups.values()))
            axes.set_xticks(range(1, len(groups) + 1), list(groups), rotation=40, ha="right")
        axes.set_ylabel(label)
    poses.set_yscale("log")
    for name in sorted(scores.keys() & {"HN", "physics", "hybrid"}):
        gain.plot(np.sort(similarities[name] - similarities["ARC"]), ".-", label=name)
    gain.axhline(0, color="grey", linestyle="--")
    gain.set(xlabel="slices, sorted", ylabel="SSIM over ARC")
    gain.legend()
    return figure


def _example_figure(comparison: Comparison) -> Figure:
    figure, truth = Figure((2.2 * len(comparison.example), 4.8), layout="constrained"), comparison.example["truth"]
    white = np.percentile(truth, 99.7)
    for (above, below), (name, image) in zip(
        figure.subplots(2, len(comparison.example)).T, comparison.example.items(), strict=True
    ):
        above.set_title(name)
        for axes, pixels in ((above, image), (below, 4 * abs(image - truth))):
            axes.imshow(pixels.T, cmap="gray", vmin=0, vmax=white, origin="lower")
            axes.set_axis_off()
    figure.supxlabel("below: the error, four times brighter")
    return figure
