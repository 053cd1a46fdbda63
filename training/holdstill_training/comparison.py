"""A site's own weights beside the shipped ones, on the same simulated stacks of people who were not trained on."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
import torch
from rich.progress import track

from holdstill.export.atomic import check_writable, replacing
from holdstill.pipeline import method
from holdstill.pipeline.corrector import Corrector
from holdstill.raw.plan import plan_scan
from holdstill.raw.stacks import plan_stack
from holdstill.settings import Settings
from holdstill_training.calibration.cases import arc_slices, compared, held_still
from holdstill_training.hybrid.people import People
from holdstill_training.recipe import HybridRecipe

FORMAT = 1


@torch.no_grad()
def compare_weights(recipe: HybridRecipe, people: People, weights: Path | None, n_stacks: int, output: Path) -> str:
    """Write `table.md` and `scores.json`, and give the table. The motion is found once, with the shipped weights."""
    settings = {"physics": Settings(method="physics"), "shipped": Settings()}
    correctors = {
        name: Corrector(each)
        for name, each in (settings | ({"yours": Settings(weights=weights)} if weights else {})).items()
    }
    check_writable(output / "table.md", output / "scores.json")
    shipped, errors_db = correctors["shipped"], dict[str, list[float]]()
    for number in track(range(n_stacks), description="evaluate"):
        rng = np.random.default_rng([recipe.seed + 2, number, 1])
        simulated = people.stack(recipe.data.largest_matrix, rng, views=True)
        plan = plan_scan(simulated.scan, shipped.settings)
        members, slices = arc_slices(plan, shipped)
        stack = method.solve_stack(slices, plan_stack(plan, members), shipped.means(shipped.device))
        trains, counters = method.shown_trains(stack, aligned=False), [plan.images[each].key.slice for each in members]
        stills = held_still(simulated, shipped)
        for name, corrector in correctors.items():
            drafts = method.draft_stack(slices, stack, trains, corrector.means(corrector.device))
            cases = compared(simulated, dict(zip(counters, drafts, strict=True)), stills, corrector.settings)
            if errors := [each.errors[[0, 1, 3]] for each in cases]:
                own, arc, still = (10 * np.log10(errors).mean(0)).tolist()
                for label, error_db in ({"held still": still, "ARC": arc} if name == "physics" else {}).items():
                    errors_db.setdefault(label, []).append(error_db)
                errors_db.setdefault(name, []).append(own)

    rows = ["| image | error, % | dB better than the shipped weights, with its standard error |", "|---|---|---|"]
    for name, own_db in errors_db.items():
        gains_db = np.subtract(errors_db["shipped"], own_db)
        doubt = f" ± {gains_db.std(ddof=1) / len(gains_db) ** 0.5:.2f}" if len(gains_db) > 1 else ""
        rows.append(f"| {name} | {100 * 10 ** (np.mean(own_db) / 20):.2f} | {gains_db.mean():+.2f}{doubt} |")
    texts = {
        "table.md": "\n".join(rows),
        "scores.json": json.dumps({"format": FORMAT, "errors_db": errors_db}, indent=1),
    }
    for name, text in texts.items():
        with replacing(output / name) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")
    return texts["table.md"]
