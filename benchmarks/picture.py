"""The README's picture: the middle slice of a real head that moves as a person was recorded to move.

python benchmarks/picture.py HEAD.nii.gz MOTION.csv docs/before_after.png
"""

from __future__ import annotations

import sys
from pathlib import Path

from stacks import ROUTINE

from holdstill import Settings
from holdstill.api import correct_plan
from holdstill.raw.plan import plan_scan
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.layout import Layout
from holdstill.simulation.motion_file import read_trace
from holdstill.simulation.stack import simulate_stack
from holdstill_cli.demo import draw_panels

if __name__ == "__main__":
    head, motion, picture = map(Path, sys.argv[1:])
    stack = simulate_stack(ROUTINE, Layout(9, offset_mm=10), Volume.load(head), read_trace(motion))
    middle = correct_plan(plan_scan(stack.scan, Settings()), Settings()).slices[4]
    panels = {"uncorrected": middle.arc_image, f"Holdstill: {middle.status}": middle.image}
    draw_panels(picture, panels | {"the truth": stack.truths[4]})
