"""Widening a ridge's Gaussians to hold what bends and twists away within their own length.

At sigma points in the plane of the two longest axes, the slopes along the others tell how far off the ridge lies.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...mixtures.linalg import identity, safe_cholesky, triangular_root
from ...mixtures.mixture import Mixture
from ...targets.density import Density
from .differences import value_and_slopes

SIGMA_POINTS, RADIUS = 6, 1.8  # on a circle of that many sds
FARTHEST = 30.0  # sds of an offset


def widened(mixture: Mixture, rows: Tensor, density: Density) -> Mixture:
    """Move and widen the components at these ``rows``."""
    dim, like = mixture.dim, mixture.means
    turn, sds, _ = torch.linalg.svd(mixture.factors[rows])
    axes, long = turn * sds[:, None], min(2, dim - 1)
    angles = torch.arange(SIGMA_POINTS, dtype=like.dtype, device=like.device) * (2 * math.pi / SIGMA_POINTS)
    x = like[rows, None] + RADIUS * torch.stack([angles.cos(), angles.sin()], 1)[:, :long] @ axes.mT[:, :long]
    slopes = value_and_slopes(density, x.flatten(0, 1), axes.repeat_interleave(SIGMA_POINTS, 0), central=False)[1]
    offsets = pad(slopes.view_as(x)[..., long:].nan_to_num(0.0, 0.0, 0.0).clamp(-FARTHEST, FARTHEST), (long, 0))
    shift = offsets.mean(1, keepdim=True) * (2 / RADIUS**2)
    spread = (offsets - shift).mT @ (offsets - shift) / SIGMA_POINTS + identity(like)
    return mixture.replace(
        means=like.index_add(0, rows, (shift @ axes.mT)[:, 0]),
        factors=mixture.factors.index_copy(0, rows, triangular_root(axes @ safe_cholesky(spread))),
    )
