"""Peaks along ridges.

A summit's Gaussian covers only the top of a long curved ridge. Climbs come onto the ridge all along it, so the places
where they passed high above every prediction get a Gaussian of their own.
"""

from ...support.randomness import uniform
from ..context import Context
from .climbs import Summits
from .laplace import fit_peaks, fits_within, with_new
from .peaks import Peaks
from .terrain import Region

UNEXPLAINED = 4.0  # in log-density above the prediction; and d/4 more, since mild skews add up over the dimensions
PASSES, BATCH = 4, 16  # each pass is spared the places that the last has explained
WORK = 2**27  # elements for one pass


def with_shoulders(context: Context, peaks: Peaks, summits: Summits, region: Region) -> Peaks:
    x, log_p, dim = summits.shoulder_x, summits.shoulder_log_p, context.dim
    owner = peaks.owners(summits.x, summits.log_p)
    waiting = peaks.established(owner)
    batch = min(fits_within(context, WORK), BATCH)
    for _ in range(PASSES):
        waiting &= log_p - peaks.heights(x).amax(0) > UNEXPLAINED + dim / 4
        if not waiting.any():
            break
        keys = uniform((len(x),), x, context.generator).masked_fill(~waiting, -1)
        chosen = keys.topk(min(batch, int(waiting.sum()))).indices
        waiting.index_fill_(0, chosen, False)
        new = fit_peaks(context.density, x[chosen], log_p[chosen], region.scale)
        peaks = with_new(peaks, new.belonging_to(peaks, owner[chosen])) or peaks
    return peaks
