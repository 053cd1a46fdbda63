"""How well the data pin each pose down, when the head is unknown too."""

from __future__ import annotations

import torch
from torch import Tensor

from holdstill.model.batches import picked
from holdstill.model.error import FITTED
from holdstill.model.maths.fourier import power
from holdstill.model.model import Model
from holdstill.model.terms.poses import Poses

SURE_DEVIATION = 0.15  # mm and deg: 0.5 is then more than three deviations
_UNKNOWN = 1e-2  # per mm^2 and deg^2: a pose that nothing tells of lies within some 10 mm and deg
_TRAINS_POOLED = 8  # on either side in time; the head has walked too far for more to tell
_REACH_ROWS = 1.5  # over which smooth sensitivities make neighbouring lines of k-space overlap
_LEAST_REDUNDANCY = 0.01  # keeps the deviations finite when there are as few coils as the acceleration
_CERTAIN = 1e9  # the precision of the centre shot's pose, which is zero by definition


def in_a_stack(poses: Poses, curvatures: Tensor) -> Tensor:
    """(slice, shot): the largest standard deviation of a pose's parameters, in mm or deg.

    Each train near in time tells of the pose as well as its `curvatures` allow, less how far the head may have walked.
    """
    assert poses.timeline
    own = 2 * poses.timeline.in_time(curvatures).double() + _UNKNOWN * torch.eye(6, device=curvatures.device)
    variances, steps = torch.linalg.inv_ex(own).inverse.diagonal(dim1=1, dim2=2).float(), poses.step_variances()
    later, earlier = variances, variances
    for _ in range(_TRAINS_POOLED):
        later = torch.cat([1 / (1 / variances[:-1] + 1 / (later[1:] + steps)), variances[-1:]])
        earlier = torch.cat([variances[:1], 1 / (1 / variances[1:] + 1 / (earlier[:-1] + steps))])
    return poses.timeline.by_slice((1 / later + 1 / earlier - 1 / variances).rsqrt().amax(1), curvatures.shape)


def in_a_lone_slice(model: Model) -> Tensor:
    """The same, against the centre shot's pose.

    The image absorbs any motion that neighbouring lines share. So only differences between neighbours are measured,
    and their errors add up along the way from the centre shot, as resistances do in a network.
    """
    lines, signal, poses = model.lines, model.signal(), model.poses
    changes = [signal.prediction, *map(signal.encode, signal.cut.pose_derivatives(signal.head)[0])]
    energies = torch.cat([(power(each) * FITTED.weights(lines)).sum((2, 3)) for each in changes]).double()
    # Noise averages out along a line. An error of the model need not, so it limits what any one line can tell.
    information = energies[1:] / (0.5 + FITTED.model_error**2 * energies[0])
    offsets, rows = lines.offsets[0], lines.offsets[lines.present > 0]
    overlap = torch.exp(-(offsets[:, None] - offsets).abs() / _REACH_ROWS)
    # With few coils for the lines that are missing, the image can absorb differences too.
    redundancy = (1 - (rows.max() - rows.min() + 1) / (len(rows) * lines.n_coils)).clamp(min=_LEAST_REDUNDANCY)
    between_lines = torch.minimum(information[:, :, None], information[:, None]) * overlap * redundancy / 2
    membership = torch.nn.functional.one_hot(picked(poses.anchors, lines.shots)[0], poses.n_anchors).double()
    conductance = membership.T @ between_lines @ membership
    is_centre = torch.arange(poses.n_anchors, device=lines.device) == picked(poses.anchors, lines.centre_shots)
    laplacian = torch.diag_embed(conductance.sum(2) + torch.where(is_centre, _CERTAIN, _UNKNOWN)) - conductance
    return torch.linalg.inv(laplacian).diagonal(dim1=1, dim2=2).amax(0).sqrt().float()[poses.anchors]
