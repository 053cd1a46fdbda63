"""How to lay an image on a screen as radiologists read it. Directions are left-posterior-superior vectors."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from holdstill.data import Grid
from holdstill.raw.geometry import Geometry

DIRECTIONS = {"L": "left", "R": "right", "P": "posterior", "A": "anterior", "S": "superior", "I": "inferior"}

_LEFT, _POSTERIOR, _SUPERIOR = np.eye(3)
# By the patient's axis nearest the normal: the plane, and what lies to the right and at the bottom of the screen.
_VIEWS = (("sagittal", _POSTERIOR, -_SUPERIOR), ("coronal", _LEFT, -_SUPERIOR), ("axial", _LEFT, _POSTERIOR))
_WORTH_A_LETTER = 0.25  # the sine of about 15 degrees


class Frame(NamedTuple):
    """The places of pixels (0, 0) and (n // 2, n // 2) in mm, and the unit vectors along a row and down a column."""

    corner: np.ndarray
    centre: np.ndarray
    right: np.ndarray
    down: np.ndarray


@dataclass(frozen=True, eq=False)
class View:
    """The quarter turn and mirroring that bring an image nearest to upright. Pixels are never interpolated.

    Attributes
    ----------
    transposed
        Whether the read axis runs up or down the screen.
    row_step, column_step
        -1 where the screen's rows or columns run against the image's axis, or else 1.
    plane
        "axial", "coronal" or "sagittal", whichever is nearest; empty without geometry.
    right, down
        The screen's axes in the patient; None without geometry.
    """

    transposed: bool = False
    row_step: int = 1
    column_step: int = 1
    plane: str = ""
    right: np.ndarray | None = None
    down: np.ndarray | None = None

    def arrange(self, pixels: np.ndarray) -> np.ndarray:
        """From (phase, read) to (row, column), with row 0 at the top."""
        return (pixels.T if self.transposed else pixels)[:: self.row_step, :: self.column_step]

    def height_and_width(self, sizes: tuple[float, float]) -> tuple[float, float]:
        """From sizes as (phase, read), such as a field of view."""
        return (sizes[1], sizes[0]) if self.transposed else sizes

    def frame(self, geometry: Geometry, grid: Grid) -> Frame:
        """Where the arranged pixels of an image on `grid` lie in the patient."""
        rows, columns = (geometry.read, geometry.phase) if self.transposed else (geometry.phase, geometry.read)
        n_rows, n_columns = grid.matrix[::-1] if self.transposed else grid.matrix
        row_mm, column_mm = self.height_and_width(grid.pixel_mm)
        corner = geometry.corner + (self.row_step < 0) * (n_rows - 1) * row_mm * rows
        corner += (self.column_step < 0) * (n_columns - 1) * column_mm * columns
        right, down = self.column_step * columns, self.row_step * rows
        return Frame(corner, corner + n_rows // 2 * row_mm * down + n_columns // 2 * column_mm * right, right, down)

    @property
    def edges(self) -> dict[str, str]:
        """The letters for the top, bottom, left and right edges; none without geometry."""
        if self.right is None or self.down is None:
            return {}
        outward = {"top": -self.down, "bottom": self.down, "left": -self.right, "right": self.right}
        return {edge: letters(direction) for edge, direction in outward.items()}

    @property
    def clockwise(self) -> bool:
        """Whether a turn from the read axis toward the phase axis is clockwise on the screen."""
        return (self.row_step == self.column_step) != self.transposed


def upright(geometry: Geometry) -> View:
    """Axial slices as seen from the feet, coronal ones from the front and sagittal ones from the patient's left.

    Without geometry the image stays as it is stored.
    """
    if not geometry.known:
        return View()
    plane, right, down = _VIEWS[int(abs(geometry.normal).round(3).argmax())]
    views = []
    for transposed, row_step, column_step in product((False, True), (1, -1), (1, -1)):
        rows, columns = (geometry.read, geometry.phase) if transposed else (geometry.phase, geometry.read)
        # Rounded, so that at 45 degrees the last digits of the directions do not turn some slices and not others.
        agreement = round(float(column_step * columns @ right + row_step * rows @ down), 3)
        view = View(transposed, row_step, column_step, plane, column_step * columns, row_step * rows)
        views.append((agreement, view))
    return max(views, key=lambda pair: pair[0])[1]


def letters(direction: np.ndarray) -> str:
    """A unit vector as "L", or as "LP" if it is oblique: the largest part comes first."""
    return "".join(
        ("RL", "AP", "IS")[axis][int(direction[axis] > 0)]
        for axis in np.argsort(-abs(direction), kind="stable")
        if abs(direction[axis]) > _WORTH_A_LETTER
    )


def in_words(abbreviation: str) -> str:
    """Such as "left and posterior" for "LP"."""
    return " and ".join(DIRECTIONS[letter] for letter in abbreviation)
