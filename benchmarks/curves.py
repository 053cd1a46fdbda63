"""Draw the losses of training runs in one figure.

python benchmarks/curves.py HN=runs/hn Conv=runs/conv -o curves.png
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from safetensors import safe_open


def history_of(run: Path) -> list[dict[str, float]]:
    """The step, both losses and the CPU time at each checkpoint of a run's folder."""
    with safe_open(run / "checkpoint.safetensors", "np") as file:
        history: list[dict[str, float]] = json.loads(file.metadata()["holdstill"])["progress"]["history"]
    return history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="LABEL=FOLDER")
    parser.add_argument("-o", "--output", type=Path, required=True)
    options = parser.parse_args()

    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    for number, run in enumerate(options.runs):
        label, folder = run.split("=", 1) if "=" in run else (run, run)
        history = history_of(Path(folder))
        steps = [entry["step"] for entry in history]
        for split, style in (("validation", "-"), ("training", ":")):
            axes.plot(steps, [entry[split] for entry in history], f"C{number}{style}", label=f"{label}, {split}")
        best = min(history, key=lambda entry: entry["validation"])
        hours = sum(entry["cpu_seconds"] for entry in history) / 3600
        print(f"{label}: validation {best['validation']:.4f} at step {best['step']}; {hours:.1f} core-hours in all")
    axes.set(xlabel="step", ylabel="loss", yscale="log")
    axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=ScalarFormatter())
    axes.legend()
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
