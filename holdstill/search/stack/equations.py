"""The model of one batch of slices, linearised around a head."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from holdstill.model.maths.cut import as_image
from holdstill.model.maths.fourier import power
from holdstill.model.maths.rigid import head_frame_jacobians
from holdstill.search.stack.problem import Batch, Head, Reach, StackOperator


class BatchEquations:
    """One batch's share of the normal equations, with the lines' gains divided out of the data.

    Without `keep`, the operator is made afresh for each use, which takes half as long again and no memory.
    """

    def __init__(
        self, batch: Batch, head: Head, volume: Tensor, reach: Reach | None = None, *, joint: bool, keep: bool = True
    ) -> None:
        self.batch, self._head, self._reach, self.joint = batch, head, reach, joint
        operator, gains = StackOperator(batch, head, reach), batch.gains(head)
        self._operator, cuts = operator if keep else None, operator.cuts(volume)
        self.images, patches = as_image(batch.of_centre_shots(cuts)), operator.patches(cuts)
        prediction = operator.shots.read_out(torch.bmm(patches, operator.shots.taps))
        self.residual = batch.data / gains - prediction
        self._gain_powers = power(gains)
        if joint:
            self._patches = patches
            # Each line changes by a combination of seven columns: six for its pose and one for its gain.
            changes = [operator.encode(change) for change in operator.cuts.derivatives(volume)]
            self._columns = torch.stack([*changes, prediction], dim=1).flatten(2)
            self._frames = head_frame_jacobians(head.poses[batch.slices])

    def unexplained(self) -> Tensor:
        """The residual's energy."""
        return (power(self.residual) * self._gain_powers * self.batch.measured).sum()

    def misfits(self, noise: Tensor | float, model_error: float) -> Tensor:
        """(slice, shot): each train's mean squared residual over its expected variance; zero without data."""
        counts = self.batch.by_train(self.batch.measured.sum((1, 2))) * self.batch.data.shape[1]
        return self.batch.by_train(
            (power(self.residual) * self._weights(noise, model_error)).sum((1, 2))
        ) / counts.clamp(min=1)

    def weigh(self, noise: Tensor | float, model_error: float, trust: Tensor) -> None:
        """Set the weights. `trust` is (slice, shot) for the whole stack, and scales each train's."""
        self.weights = (
            self._weights(noise, model_error) * trust[self.batch.slices].flatten()[self.batch.trains, None, None]
        )
        self.complex_weights = self.weights.to(torch.complex64)  # mixed types multiply slowly

    def _weights(self, noise: Tensor | float, model_error: float) -> Tensor:
        return self.batch.measured * self._gain_powers / (noise + model_error**2 * self.batch.energy)

    def sampled(self) -> Tensor:
        """Real (slice, phase, read): the weights in k-space. A preconditioner can do without the trains' turns."""
        batch, (n_rows, n_columns) = self.batch, self.batch.grid.matrix
        rows = batch.trains // batch.stack.n_shots * n_rows + (batch.offsets + n_rows // 2) % n_rows
        laid = self.weights.new_zeros(len(batch.views) * n_rows, n_columns).index_add_(0, rows, self.weights[:, 0])
        return torch.fft.fftshift(laid, -1).unflatten(0, (-1, n_rows))

    def curvatures(self) -> tuple[Tensor, Tensor]:
        """The normal matrix of each train's pose, (slice, shot, 6, 6), and of each slice's gain terms."""
        batch, basis = self.batch, self.batch.gain_basis
        weighted = (self._columns.unflatten(2, batch.data.shape[1:]) * self.complex_weights[:, None]).flatten(2)
        by_line = (weighted.conj_physical_() @ self._columns.mT).real
        of_gains = (basis.mH @ (basis * by_line[:, 6, 6].view(len(basis), -1, 1))).real
        return self._frames.mT @ batch.by_train(by_line[:, :6, :6]) @ self._frames, of_gains

    @property
    def operator(self) -> StackOperator:
        return self._operator or StackOperator(self.batch, self._head, self._reach)

    def jacobian(self, operator: StackOperator, volume: Tensor, others: Sequence[Tensor]) -> Tensor:
        """The change of the data for a change of the volume and, if joint, of the maps, poses and gain terms."""
        if not self.joint:
            return operator(volume)
        shots, batch, own = operator.shots, self.batch, self.batch.slices
        maps, poses, terms = others
        profiles = torch.bmm(operator.patches(operator.cuts(volume)), shots.taps)
        data = shots.read_out(profiles.baddbmm_(self._patches, shots.to_taps(maps[:, own])))
        moves = (self._frames @ poses[own, :, :, None].real).flatten(0, 1)[batch.trains, :, 0]
        mixing = torch.cat([moves, (batch.gain_basis @ terms[own, :, None]).view(-1, 1)], dim=1)
        return data + torch.bmm(mixing[:, None], self._columns).view(data.shape)

    def adjoint(self, operator: StackOperator, data: Tensor) -> list[Tensor]:
        """The adjoint of `jacobian`: this batch's part of each unknown; of the volume, as `Cuts.adjoint` gives it."""
        shots, batch, profiles = operator.shots, self.batch, operator.shots.profiles(data)
        parts = [operator.planes_of(profiles)]
        if self.joint:
            overlaps = self._overlaps(data)
            parts += [
                shots.from_taps(torch.bmm(self._patches.mT, profiles.conj_physical_()).conj_physical_()),
                self._on_poses(overlaps),
                (overlaps[:, 6].view(len(batch.views), 1, -1) @ batch.gain_basis)[:, 0].real,
            ]
        return parts

    def pose_forces(self, data: Tensor) -> Tensor:
        """The poses' part of `adjoint` alone, (slice, shot, 6)."""
        return self._on_poses(self._overlaps(data))

    def _overlaps(self, data: Tensor) -> Tensor:
        """(line, 7): the conjugate of each column's inner product with its line."""
        return torch.bmm(data.conj_physical().flatten(1)[:, None], self._columns.mT)[:, 0]

    def _on_poses(self, overlaps: Tensor) -> Tensor:
        return (self._frames.mT @ self.batch.by_train(overlaps[:, :6].real)[..., None])[..., 0]
