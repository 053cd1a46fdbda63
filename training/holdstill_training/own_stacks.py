"""A head and a sequence for the simulator, from a site's raw scan of a stack."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from holdstill.data import ScanResult
from holdstill.errors import InputError
from holdstill.raw.plan import ScanPlan
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.layout import Layout
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.site_protocol import from_scan

_FEWEST_SLICES = 6
_BEYOND = 1  # slices at either end of the head, which moving cuts reach into


def own_stack(plan: ScanPlan, result: ScanResult) -> tuple[Volume, tuple[Protocol, Layout]] | None:
    """From the largest stack's images without shading; None if it has too few slices, or cannot be simulated.

    The head is cut again along its own slices, which the simulator takes for axial ones.
    """
    members = max((group.members for group in plan.groups), key=len)
    voxels = np.stack([result.slices[index].image for index in members], -1)
    if len(members) < _FEWEST_SLICES or not voxels.any():
        return None
    try:
        preset = from_scan(plan, len(members) - 2 * _BEYOND)[0]
    except InputError:
        return None
    layout, pixel_mm = replace(preset.layout, orientation="axial"), plan.images[members[0]].encoding.recon.pixel_mm
    voxels /= np.percentile(voxels[voxels > 0.02 * voxels.max()], 99)
    head = Volume(voxels, (*pixel_mm, layout.thickness_mm + layout.gap_mm), np.arange(len(members)))
    return head, (preset.protocol, layout)
