"""How well the data pin each pose down, when the image is unknown too."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.maths.fourier import power
from holdstill.model.maths.warp import pose_derivatives
from holdstill.search.problem import Estimate, View

_LINE_ERROR = 0.03  # in the gain or, in radians, the phase of a whole line
_REACH_ROWS = 1.5  # over which smooth coil maps make neighbouring lines of k-space overlap


def pose_deviations(view: View, estimate: Estimate, centre_shot: int) -> Tensor:
    """(shot,): the largest standard deviation of a pose's parameters, in mm or deg, against the centre shot's.

    The image absorbs any motion that neighbouring lines share. So only differences between neighbours are measured,
    and their errors add up along the way from the centre shot, as resistances do in a network.
    """
    operator, (leaders, groups) = view.operator(estimate), view.grouping(estimate)
    changes = pose_derivatives(estimate.image, view.grid)
    energies = torch.stack(
        [(power(operator(each)) * view.weights()).sum((1, 2)) for each in (estimate.image, *changes)]
    ).double()
    # Noise averages out along a line. An error of the model need not, so it limits what any one line can tell.
    information = energies[1:] / (0.5 + _LINE_ERROR**2 * energies[0])
    overlap = torch.exp(-(view.offsets[:, None] - view.offsets).abs() / _REACH_ROWS)
    # With few coils for the lines that are missing, the image can absorb differences too.
    density = len(view.offsets) / (view.offsets.max() - view.offsets.min() + 1)
    redundancy = (1 - 1 / (density * view.data.shape[1])).clamp(min=0.01)
    between_lines = torch.minimum(information[:, :, None], information[:, None]) * overlap * redundancy / 2
    membership = torch.nn.functional.one_hot(groups).double()
    conductance = membership.T @ between_lines @ membership
    grounding = torch.where(leaders == estimate.groups[centre_shot], 1e9, 1e-2)
    laplacian = torch.diag_embed(conductance.sum(2) + grounding) - conductance
    deviations = torch.linalg.inv(laplacian).diagonal(dim1=1, dim2=2).amax(0).sqrt().float()
    return deviations.new_full((view.n_shots,), torch.inf).index_put_((view.shots,), deviations[groups])
