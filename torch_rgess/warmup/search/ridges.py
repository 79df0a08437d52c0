"""Maxima along ridges.

A maximum's Gaussian covers only the top of a long curved ridge. Optimisations come onto the ridge all along it, so
the places
where they passed high above every prediction get a Gaussian of their own.
"""

from ...support.randomness import uniform
from ..context import Context
from .laplace import fits_within, laplace_fits, with_new
from .maxima import Maxima
from .optimisation import Endpoints
from .proposals import Region

UNEXPLAINED = 4.0  # in log-density above the prediction; and d/4 more, since mild skews add up over the dimensions
PASSES, BATCH = 4, 16  # each pass is spared the places that the last has explained
WORK = 2**27  # elements for one pass


def with_ridges(context: Context, maxima: Maxima, endpoints: Endpoints, region: Region) -> Maxima:
    x, log_p, dim = endpoints.ridge_x, endpoints.ridge_log_p, context.dim
    owner = maxima.owners(endpoints.x, endpoints.log_p)
    waiting = maxima.established(owner)
    batch = min(fits_within(context, WORK), BATCH)
    for _ in range(PASSES):
        waiting &= log_p - maxima.heights(x).amax(0) > UNEXPLAINED + dim / 4
        if not waiting.any():
            break
        keys = uniform((len(x),), x, context.generator).masked_fill(~waiting, -1)
        chosen = keys.topk(min(batch, int(waiting.sum()))).indices
        waiting.index_fill_(0, chosen, False)
        new = laplace_fits(context.density, x[chosen], log_p[chosen], region.scale)
        maxima = with_new(maxima, new.belonging_to(maxima, owner[chosen])) or maxima
    return maxima
