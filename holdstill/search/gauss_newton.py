"""One Gauss-Newton step in the image, and with it, if wanted, in the poses, the lines' gains and the coil maps."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from holdstill.model.maths.fourier import power
from holdstill.model.maths.solvers import conjugate_gradients
from holdstill.model.maths.warp import compose, pose_derivatives
from holdstill.search.coverage import image_diagonal, map_normal_matrix, sampling
from holdstill.search.prior import ImagePrior, map_precisions
from holdstill.search.problem import Estimate, View

_POSE_DAMPING = 0.25  # inverse variance of one step, in mm and deg: holds back poses that the data hardly see


class Linearisation:
    """The model's normal equations around an estimate, with all unknowns in one flat complex vector.

    The vector holds the image's k-space (before the prior's envelope), then the real pose and gain terms, then the
    maps. Solving for them together, not in turn, is what lets poses move when the image could absorb their error.

    Attributes
    ----------
    transfer
        Real (phase, read), from 0 to 1: how far the data, not the prior, decide each sample of the image's k-space.
    """

    def __init__(
        self, view: View, estimate: Estimate, prior: ImagePrior, weights: Tensor, *, poses: bool, maps: bool
    ) -> None:
        self.view, self.estimate, self.fit_poses, self.fit_maps = view, estimate, poses, maps
        self.operator, self.envelope = view.operator(estimate), prior.envelope.to(torch.complex64)
        gains = view.gains(estimate)
        self.weights = weights * power(gains)
        self._complex_weights = self.weights.to(torch.complex64)  # mixed types multiply slowly
        self.patches = self.operator.patches(estimate.image)
        prediction = self.operator.read_out(torch.bmm(self.patches, self.operator.taps))
        self.residual = view.data / gains - prediction

        sampled = sampling(view, estimate, self.weights)
        diagonal = image_diagonal(sampled, estimate.image, estimate.rendered, prior.envelope)
        self.transfer = diagonal / (diagonal + 1 / prior.variances)
        self._image_scales = torch.fft.ifftshift(1 / (diagonal + 1 / prior.variances)).flatten().to(torch.complex64)
        precisions = [torch.fft.ifftshift(1 / prior.variances)]
        current = [torch.fft.fft2((estimate.image - prior.mean) / prior.envelope, norm="ortho")]
        if poses:
            self._linearise_poses(prediction)
            precisions.append(self._term_precisions)
            current.append(torch.cat([estimate.poses.new_zeros(3 * len(self.leaders)), estimate.gain_terms]))
        if maps:
            self._fitted, normal, damping = map_normal_matrix(sampled, estimate.image, estimate.maps, view.grid)
            self._map_factor = torch.linalg.cholesky(normal)
            self._patches_adjoint = self.patches.mH.contiguous().resolve_conj()
            precisions.append(map_precisions(view.grid, estimate.maps).expand_as(estimate.maps))
            current.append(estimate.maps)
        self._sizes = [part.numel() for part in current]
        self._precisions = torch.cat([part.flatten() for part in precisions]).to(torch.complex64)
        self._damped = self._precisions.clone()
        if maps:
            self._damped[-self._sizes[-1] :] += damping
        self._current = torch.cat([part.flatten().to(torch.complex64) for part in current])

    def _linearise_poses(self, prediction: Tensor) -> None:
        view, estimate = self.view, self.estimate
        self.leaders, groups = view.grouping(estimate)
        changes = [self.operator(change) for change in pose_derivatives(estimate.image, view.grid)]
        # Each line changes by a combination of four columns: three for its pose and one for its gain.
        self._columns = torch.stack([*changes, prediction], dim=1).flatten(2)
        self._columns_adjoint = self._columns.conj().resolve_conj()
        n_poses, n_gain_terms = 3 * len(self.leaders), len(estimate.gain_terms)
        mixing = prediction.new_zeros(len(groups), 4, n_poses + n_gain_terms)
        own = 3 * groups[:, None] + torch.arange(3, device=groups.device)
        mixing[:, :3, :n_poses] = torch.nn.functional.one_hot(own, n_poses).to(mixing.dtype)
        mixing[:, 3, n_poses:] = view.gain_model.basis
        self._mixing = mixing.flatten(0, 1)
        weighted = (self._columns.unflatten(2, prediction.shape[1:]) * self._complex_weights[:, None]).flatten(2)
        self.curvature = (self._mixing.mH @ (self._columns_adjoint @ weighted.mT @ mixing).flatten(0, 1)).real
        self._term_precisions = torch.cat(
            [
                self.curvature.new_full((n_poses,), _POSE_DAMPING),
                view.gain_model.prior().precisions(estimate.gain_terms),
            ]
        )
        damped = self.curvature + torch.diag(self._term_precisions + 1e-5 * self.curvature.diagonal())
        self._term_scales = torch.linalg.inv_ex(damped).inverse.to(torch.complex64)

    def _image(self, kspace: Tensor) -> Tensor:
        return torch.fft.ifft2(kspace.view(self.envelope.shape), norm="ortho") * self.envelope

    def jacobian(self, change: Tensor) -> Tensor:
        """The change of the data, (line, coil, read)."""
        parts = change.split(self._sizes)
        profiles = torch.bmm(self.operator.patches(self._image(parts[0])), self.operator.taps)
        if self.fit_maps:
            profiles.baddbmm_(self.patches, self.operator.to_taps(parts[-1].view(self.estimate.maps.shape)))
        data = self.operator.read_out(profiles)
        if self.fit_poses:
            data += torch.bmm((self._mixing @ parts[1]).view(-1, 1, 4), self._columns).view(data.shape)
        return data

    def adjoint(self, data: Tensor) -> Tensor:
        """The adjoint of `jacobian`."""
        profiles = self.operator.profiles(data)
        parts = [torch.fft.fft2(self.operator.image_of(profiles) * self.envelope, norm="ortho")]
        if self.fit_poses:
            overlaps = torch.bmm(data.flatten(1)[:, None], self._columns_adjoint.mT)
            parts.append((self._mixing.mH @ overlaps.flatten()).real.to(data.dtype))
        if self.fit_maps:
            parts.append(self.operator.from_taps(torch.bmm(self._patches_adjoint, profiles)))
        return torch.cat([part.flatten() for part in parts])

    def _normal(self, change: Tensor) -> Tensor:
        return self.adjoint(self.jacobian(change).mul_(self._complex_weights)).addcmul_(self._damped, change)

    def _precondition(self, gradient: Tensor) -> Tensor:
        parts = gradient.split(self._sizes)
        eased = [parts[0] * self._image_scales]
        if self.fit_poses:
            eased.append(self._term_scales @ parts[1])
        if self.fit_maps:
            maps = parts[-1].view(-1, self.estimate.maps.shape[2])
            solved = torch.cholesky_solve(maps[self._fitted], self._map_factor)
            eased.append(torch.zeros_like(maps).index_copy_(0, self._fitted, solved).flatten())
        return torch.cat(eased)

    def step(self, n_iterations: int) -> Estimate:
        """The estimate that solves the normal equations."""
        gradient = self.adjoint(self.residual * self._complex_weights) - self._precisions * self._current
        parts = conjugate_gradients(self._normal, gradient, self._precondition, n_iterations).split(self._sizes)
        estimate = self.estimate.with_image(self.estimate.image + self._image(parts[0]))
        if self.fit_poses:
            moves, gain_terms = parts[1].real.split([3 * len(self.leaders), len(estimate.gain_terms)])
            moves = torch.zeros_like(estimate.poses).index_copy_(0, self.leaders, moves.view(-1, 3))
            poses = compose(estimate.poses, moves[list(estimate.groups)])
            estimate = replace(estimate, poses=poses, gain_terms=estimate.gain_terms + gain_terms)
        if self.fit_maps:
            estimate = replace(estimate, maps=estimate.maps + parts[-1].view(estimate.maps.shape))
        return estimate
