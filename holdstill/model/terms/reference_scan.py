"""What a separate reference scan tells of the sensitivities: their ratios, where it had signal.

It has a contrast, a phase and a pose of its own, so it tells nothing of a factor that all coils share.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from holdstill.model.batches import Batched
from holdstill.model.maths.fourier import power
from holdstill.model.maths.series import READ_PERIOD, render, render_adjoint


@dataclass(frozen=True, eq=False)
class ReferenceScan(Batched):
    """Both are centred, on a coarse grid over the field of view.

    Attributes
    ----------
    sensitivities
        Complex (slice, coil, phase, read): as fitted to the reference scan alone.
    precisions
        Real (slice, phase, read): of each coil's sensitivity there.
    """

    sensitivities: Tensor
    precisions: Tensor

    def matrices(self, shape: tuple[int, ...]) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """For coefficients of this shape: the precision matrix, and about the projection on what it leaves free."""
        _, n_read, n_phase, n_coils = shape
        own, (n_rows, n_columns) = self.sensitivities[:, :n_coils], self.precisions.shape[1:]
        own = own * power(own).sum(1, keepdim=True).clamp(min=1e-20).rsqrt()

        def common(values: Tensor) -> Tensor:
            return own * (own.conj() * values).sum(1, keepdim=True)

        def precision(coefficients: Tensor) -> Tensor:
            values = render(coefficients, (n_rows, n_columns))
            return render_adjoint((values - common(values)) * self.precisions[:, None], n_read, n_phase)

        def free(coefficients: Tensor) -> Tensor:
            values = common(render(coefficients, (n_rows, n_columns)))
            return render_adjoint(values, n_read, n_phase) / (READ_PERIOD * n_rows * n_columns)

        return precision, free
