"""Optimisations that were stopped by a place where the function fails, on their way to a maximum within it."""

import torch
from torch import Tensor

from ...findings import Doubt, Finding
from ...targets.density import Density
from .differences import value_and_slopes
from .maxima import Maxima
from .optimisation import Endpoints

TRIED = 8  # the highest ends of a round that are on no true maximum
FALL = 2.0  # in log-density, between the points that the parabola goes through
FARTHEST = 100.0  # such steps, to its top
MATTERS = 6.0  # the fall from the heaviest maximum, within which a hidden one could hold mass


def hidden_maxima(maxima: Maxima, ends: Endpoints, density: Density) -> list[Tensor]:
    """Extrapolate the ends by parabolas. Returns the tops at which the function fails, and their heights."""
    owner = maxima.owners(ends.x, ends.log_p)
    rows = (ends.log_p.isfinite() & ((owner < 0) | ~maxima.level[owner])).nonzero()[:, 0]
    rows = rows[ends.log_p[rows].argsort(descending=True, stable=True)[:TRIED]]
    x, log_p, factor = ends.x[rows], ends.log_p[rows], maxima.mixture.factors[maxima.log_mass.argmax()]
    if not len(rows):
        return [x, log_p]
    rise = value_and_slopes(density, x, factor.expand(len(x), -1, -1))[1].nan_to_num(0.0, 0.0, 0.0)
    step = FALL * (rise / rise.square().sum(1, keepdim=True).clamp_min(1)) @ factor.T
    near, far = density.explore(torch.cat([x - step, x - 2 * step])).view(2, -1)
    slope, bend = (3 * log_p - 4 * near + far) / 2, 2 * near - log_p - far
    reach = (slope / bend).where(bend > 0, FARTHEST).nan_to_num(0.0).clamp(0, FARTHEST)
    tops, heights = x + reach[:, None] * step, log_p + reach * (slope - bend.clamp_min(0) * reach / 2)
    with density.target.noting() as calls:
        density.shared_by(None).explore(tops)
    failed = torch.cat([each.failed for each in calls]) & heights.isfinite()
    return [tops[failed], heights[failed]]


def doubts_about(density: Density, maxima: Maxima, tops: Tensor, heights: Tensor) -> list[Finding]:
    """A doubt if one of the hidden maxima is high enough to hold mass."""
    if not len(tops) or heights.max() < maxima.log_p[maxima.log_mass.argmax()] - MATTERS:
        return []
    return [Doubt.HIDDEN_BY_FAILURES(point=density.show(tops[heights.argmax()][None]))]
