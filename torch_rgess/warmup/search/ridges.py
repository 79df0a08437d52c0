"""Gaussians along ridges.

A maximum's Gaussian covers only the top of a long curved ridge. Optimisations come onto the ridge all along it, so the
places where they passed high above every prediction get a Gaussian of their own.
"""

from torch import Generator

from ...support.randomness import uniform
from ...targets.density import Density
from ..budget import Budget
from .laplace import fits_within, laplace_fits, with_new
from .maxima import Maxima
from .optimisation import Endpoints
from .proposals import Region

UNEXPLAINED = 4.0  # in log-density above the prediction; and d/4 more, since mild skews add up over the dimensions
PASSES, BATCH = 4, 16  # each pass is spared the places that the last has explained
WORK = 2**27  # elements for one pass


def with_ridges(
    maxima: Maxima, ends: Endpoints, region: Region, density: Density, budget: Budget, generator: Generator
) -> Maxima:
    """Add a Gaussian at places on the optimisations' paths that no known one explains."""
    x, log_p, dim = ends.ridge_x, ends.ridge_log_p, density.dim
    owner = maxima.owners(ends.x, ends.log_p)
    waiting = maxima.established(owner)
    batch = min(fits_within(budget, WORK), BATCH)
    for _ in range(PASSES):
        waiting &= log_p - maxima.heights(x).amax(0) > UNEXPLAINED + dim / 4
        if not waiting.any():
            break
        keys = uniform((len(x),), x, generator).masked_fill(~waiting, -1)
        chosen = keys.topk(min(batch, int(waiting.sum()))).indices
        waiting.index_fill_(0, chosen, False)
        new = laplace_fits(density, x[chosen], log_p[chosen], region.scale)
        maxima = with_new(maxima, new.belonging_to(maxima, owner[chosen])) or maxima
    return maxima
