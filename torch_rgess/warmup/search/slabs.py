"""Wide modes whose maximum lies under a narrow one, so that every optimisation goes on past it.

Such a slab shows only on its flanks. The Gaussian that fits a flank has the slab's centre and widths.
"""

import torch
from torch import Generator

from ...support.randomness import normal
from ...targets.density import Density
from ..budget import UNEQUAL, Budget
from .laplace import Fits, first_axes, quadratic
from .maxima import Maxima
from .optimisation import Endpoints
from .proposals import SLIGHT, Region, rank_within

FLANK = 0.5  # the share of its predicted fall that a start must lack; a maximum twice as wide lacks three quarters
WORK, BATCH = 2**26, 32
PROBES = 32  # draws that check a slab, and give its height
AGREEMENT = 0.5  # for each root of a dimension: how far their log-densities may scatter about the Gaussian's


def with_slabs(
    maxima: Maxima, ends: Endpoints, region: Region, density: Density, budget: Budget, generator: Generator
) -> Maxima:
    """Add a Gaussian for each slab that an optimisation began on, if draws from it confirm the fit."""
    x, log_p = ends.start_x, ends.start_log_p
    owner = maxima.owners(ends.x, ends.log_p)
    predicted = maxima.heights(x).amax(0)
    flank = maxima.established(owner) & (log_p - predicted > FLANK * (density.dim + maxima.log_p[owner] - predicted))
    # The highest flank of each maximum.
    flank &= rank_within(owner, log_p.masked_fill(~flank, -torch.inf)) == 0
    affordable = max(round(WORK * budget.exploration / (budget.fit_rows * budget.row_work)), 1)
    rows = flank.nonzero()[: min(affordable, BATCH), 0]
    if len(rows) == 0:
        return maxima
    x, log_p, owner = x[rows], log_p[rows], owner[rows]
    axes, _, centre = quadratic(density, x, log_p, first_axes(density, x, log_p, region.scale))
    # Again from a draw of that fit, which is where the slab's mass would be.
    noise = normal((len(x), density.dim, PROBES), x, generator)
    x = centre + (axes @ noise[..., :1])[..., 0]
    log_p = density.explore(x)
    if not len(inside := log_p.isfinite().nonzero()[:, 0]):
        return maxima
    x, log_p, owner, noise, axes = (field[inside] for field in (x, log_p, owner, noise, axes))
    axes, _, centre = quadratic(density, x, log_p, axes)

    probes = density.explore((centre[..., None] + axes @ noise).mT.flatten(0, 1)).view(len(x), PROBES)
    low, height, high = (probes + noise.square().sum(1) / 2).sort(1).values[:, PROBES // 4 :: PROBES // 4].T
    new = Fits(centre, height, axes, inside < 0).as_maxima(density)
    keep = (
        (high - low < AGREEMENT * density.dim**0.5)
        & (new.log_volume > maxima.log_volume[owner] + UNEQUAL)
        & ((new.log_mass - maxima.log_mass.logsumexp(0)).exp() > SLIGHT)
        & (density.explore(centre) > height - 1)  # or it is a curved ridge, and nothing stands on it
    )
    if not keep.any():
        return maxima
    return maxima.followed_by(new.select(keep)).joined(owner[keep], len(maxima) - 1 + keep.cumsum(0)[keep])
