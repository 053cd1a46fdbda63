"""The signal equation, for one batch of slices at one value of all the unknowns. For line l of slice s:

    excited[a] = h[a] * ( cut( head, pose[a] ) + b[a] )
    y[l]       = g[l] * row_l( F( c[s] * warp( excited[a], pose[a], drift[l] + curve[l] ) ) ) + error[l]

where a is the line's anchor. The terms in `terms/` own the unknowns, and `operator.py` does the second line.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from holdstill.model.batches import picked
from holdstill.model.lines import Lines
from holdstill.model.maths.cut import as_image
from holdstill.model.maths.series import render
from holdstill.model.operator import Operator

N_LINE_COLUMNS = 6


class Cut(Protocol):
    """The linear map from the head to what each anchor's slice holds of it, in the head's frame.

    Attributes
    ----------
    in_plane
        (slice, anchor, 3): the part of each pose that is left to the warp.
    """

    in_plane: Tensor

    def __call__(self, head: Tensor) -> Tensor:
        """To complex (slice, anchor or 1, phase, read), with the centre at index 0."""

    def adjoint(self, images: Tensor) -> Any:
        """This batch's part of the head, as the head's `Term.collect` takes it."""

    def pose_derivatives(self, head: Tensor) -> tuple[list[Tensor], Tensor]:
        """How the images change with each small move in the head's own frame, per mm or degree.

        The second result, (slice, anchor, move, parameter), takes a change of a pose's parameters to those moves.
        """


@dataclass(frozen=True, eq=False)
class Signal:
    """What the equation gives at each stage, but for g, which is divided out of the data instead.

    Attributes
    ----------
    anchors
        Integer (slice, shot).
    head, sensitivities
        As `cut` and `operator` take them.
    image_multiplier
        h: complex, of a shape that spreads to (slice, anchor, phase, read). None stands for 1.
    image_addend
        b, in that form too. None stands for 0.
    """

    lines: Lines
    anchors: Tensor
    cut: Cut
    make_operator: Callable[[], Operator]
    head: Tensor
    sensitivities: Tensor
    image_multiplier: Tensor | None
    image_addend: Tensor | None

    @cached_property
    def operator(self) -> Operator:
        return self.make_operator()

    @cached_property
    def cuts(self) -> Tensor:
        return self.cut(self.head)

    @cached_property
    def tissue(self) -> Tensor:
        """What h multiplies."""
        return self.cuts if self.image_addend is None else self.cuts + self.image_addend

    @cached_property
    def patches(self) -> Tensor:
        return self.operator.patches(self.excited(self.tissue))

    @cached_property
    def prediction(self) -> Tensor:
        """Complex (slice, line, coil, read)."""
        return self.operator.read_out(self.operator.mixed(self.patches, self.operator.taps))

    @cached_property
    def line_columns(self) -> Tensor:
        """Complex (slice, line, column, coil, read): how a line changes with what may happen to it alone.

        They are the line; and i times it, times it and its frequency along read, times both its `Operator.moments`, and
        times the first of those and that frequency.
        """
        same, read_per_mm = self.prediction, 1j * self.lines.frequencies_per_mm[:1, :1].real
        by_phase, by_read = self.operator.moments(self.patches)
        columns = same.new_empty(*same.shape[:2], N_LINE_COLUMNS, *same.shape[2:])
        factors: list[Tensor | complex] = [1, 1j, read_per_mm, 1j, 1j, read_per_mm]
        sources = same, same, same, by_phase, by_read, by_phase
        for column, lines, factor in zip(columns.unbind(2), sources, factors, strict=True):
            torch.mul(lines, factor, out=column)
        return columns

    def excited(self, cuts: Tensor) -> Tensor:
        return cuts if self.image_multiplier is None else cuts * self.image_multiplier

    def encode(self, cuts: Tensor) -> Tensor:
        """The lines that other cuts would give."""
        return self.operator(self.excited(cuts))

    @cached_property
    def centre_images(self) -> Tensor:
        """Complex (slice, phase, read), centred: the cut that each slice's centre shot saw."""
        if self.cuts.shape[1] == 1:
            return as_image(self.cuts[:, 0])
        return as_image(picked(self.cuts, picked(self.anchors, self.lines.centre_shots)))

    def coil_sensitivities(self) -> Tensor:
        """Complex (slice, coil, phase, read), centred: the sensitivities."""
        return render(self.sensitivities, self.lines.grid.matrix)

    def laid_in_kspace(self, weights: Tensor) -> Tensor:
        """Real (slice, phase, read), centred: `weights` (slice, line, 1, read) where they fall in the head at rest."""
        lines = self.lines
        (n_rows, n_columns), (phase_mm, read_mm) = lines.grid.matrix, lines.grid.fov_mm
        rotations_deg = picked(self.cut.in_plane[..., 2], picked(self.anchors, lines.shots))
        sources, weights = lines.sources_per_mm(rotations_deg).flatten(1), weights.flatten(1)
        rows, columns = sources.imag * phase_mm + n_rows // 2, sources.real * read_mm + n_columns // 2
        pair = torch.arange(2, device=weights.device)[:, None]
        row, column = rows.floor()[:, None] + pair, columns.floor()[:, None] + pair
        shares = (weights[:, None] * (1 - (rows[:, None] - row).abs()))[:, None] * (
            1 - (columns[:, None] - column).abs()
        )[:, :, None]
        # The shears wrap round k-space, so what is rotated past its edge still bears on some sample.
        places = (row.long() % n_rows * n_columns)[:, None] + (column.long() % n_columns)[:, :, None]
        laid = weights.new_zeros(len(weights), n_rows * n_columns).scatter_add_(1, places.flatten(1), shares.flatten(1))
        return laid.unflatten(1, (n_rows, n_columns))
