"""`holdstill compare`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from holdstill.api import correct_plan
from holdstill.errors import InputError
from holdstill.export.atomic import Staging
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import open_scan
from holdstill.settings import Settings
from holdstill_cli.options import with_settings
from holdstill_cli.progress import showing_progress
from holdstill_cli.tables import aligned


@with_settings(
    Settings, "method", "weights", "device", "echo_train_length", "shots_from", "denoising", "align_slices", "workers"
)
def compare(
    still: Annotated[Path, typer.Argument(metavar="STILL", help="The raw file of a volunteer who lay still.")],
    moved: Annotated[Path, typer.Argument(metavar="MOVED", help="The same protocol again, with motion.")],
    settings: Settings,
    report: Annotated[Path | None, typer.Option(help="Also write the figures as JSON.")] = None,
    html: Annotated[Path | None, typer.Option(help="Also write a page with the figures and three slices.")] = None,
) -> None:
    """Correct a still and a moved scan of one head, and measure what correction gains."""
    from holdstill_cli.compare_page import make_page, mean_rows, sentences, slice_rows
    from holdstill_cli.comparison import check_pair, compare_results

    with open_scan(still) as first, open_scan(moved) as second, Staging() as staging:
        if still.samefile(moved):
            raise InputError("STILL and MOVED are the same file")
        plans = plan_scan(first, settings), plan_scan(second, settings)
        check_pair(*plans)
        outputs = list(filter(None, (report, html)))
        if settings.weights and settings.weights.resolve() in map(Path.resolve, outputs):
            raise InputError("an output would overwrite the weights")
        staging.reserve(*outputs)
        # The measured error of a withheld image shows whether it was right to withhold it.
        showing_all = settings.model_copy(update={"rejected_image": "corrected"})
        with showing_progress() as tell:
            results = (
                correct_plan(plans[0], showing_all, tell=lambda _, done: tell("the still scan", done / 2)),
                correct_plan(plans[1], showing_all, tell=lambda _, done: tell("the moved scan", (1 + done) / 2)),
            )
        figures, pictures = compare_results(plans, results)
        figures["settings"] = settings.changed() | ({"weights": "from a file"} if settings.weights else {})
        if report:
            staging.write(report, json.dumps(figures, indent=1, allow_nan=False).encode() + b"\n")
        if html:
            staging.write(html, make_page(figures, pictures).encode())
        staging.commit()
    typer.echo("\n\n".join([aligned(slice_rows(figures)), aligned(mean_rows(figures)), "\n".join(sentences(figures))]))
