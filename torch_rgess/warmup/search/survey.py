"""Starts at the places that the known summits explain least, among many more that are tried.

In many dimensions a narrow mode's basin is a ten-thousandth of the space around a wide one: too little for a few
hundred climbs, but a value alone is cheap, and one far above what the known modes predict gives the basin away.
"""

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.randomness import normal, uniform
from ..context import Context
from .laplace import Peaks
from .starts import Starts, climb_count, widened

SURVEY_WORK = 2**25  # elements that the target may compute for one survey: some tens of milliseconds
NEAREST, RANGE = 1.5, 66  # around a summit: from just outside its bulk to 100 of its sds
EVENING = 4  # summits are surveyed by this root of their mass, so that light ones get some points too


def from_survey(context: Context, peaks: Peaks, centre: Tensor, scale: Tensor) -> Starts:
    count, mixture, rows = climb_count(context, 0.5), peaks.mixture, _rows(context)
    shares, known = (peaks.log_mass / EVENING).softmax(0), mixture.reweighted(peaks.log_mass.softmax(0))
    wide = _between(context, mixture.means, shares, centre, scale, rows // 4 + 1)
    x = torch.cat([_around(context, mixture.reweighted(shares), max(rows // 4, count)), wide])
    log_p, predicted = context.density.explore(x), known.log_prob(x) - known.log_prob(mixture.means).max()
    # As a share of the predicted fall, or the farthest points would win wherever tails are heavier than a Gaussian's.
    surprise = (log_p - peaks.log_p.max() - predicted) / (context.dim - predicted)
    surprise[: count // 2] = torch.inf  # half the climbs start unselected
    chosen = surprise.nan_to_num(-torch.inf).topk(count).indices
    nearest = known.assign(x[chosen])
    # A third of the way to the nearest summit, in its own shape, is the first guess at an sd.
    stretch = (known.distances(x[chosen]).gather(0, nearest[None])[0] / context.dim).sqrt() / 3
    return Starts(x[chosen], mixture.factors[nearest] * stretch.clamp_min(1)[:, None, None], nearest)


def _rows(context: Context) -> int:
    target, cost = context.density.target, context.density.cost
    rows = 2**10 if target.pointwise else 2**13 if target.opaque else SURVEY_WORK // (cost.work + 1)
    return round(min(max(rows, 2**10), 2**11 * context.dim**2, 2**16) * context.effort / context.group.size)


def _between(context: Context, means: Tensor, shares: Tensor, centre: Tensor, scale: Tensor, count: int) -> Tensor:
    """``[3 count, dim]`` at 0.3 to 3 times the start's scale, or the summits' spread axis by axis, or as a whole."""
    middle = shares @ means
    apart = (shares @ (means - middle).square()).sqrt().maximum((middle - centre).abs())
    scales = torch.stack([scale, apart, apart.square().mean().sqrt().expand_as(apart)]).repeat(count, 1)
    widths = 0.3 * 10 ** uniform((len(scales), 1), centre, context.generator)
    middles = torch.lerp(centre, middle, uniform(widths.shape, centre, context.generator))
    return middles + widened(context, scales, widths) * normal(scales.shape, centre, context.generator)


def _around(context: Context, mixture: Mixture, count: int) -> Tensor:
    """``[count, dim]`` in the summits' own shapes, more of them near than far."""
    origins, sds = mixture.pick(count, context.generator), mixture.factors.norm(dim=2)
    widths = NEAREST * RANGE ** uniform((count, 1), sds, context.generator).square()
    widths = widths.minimum((context.density.target.reach / sds).amin(1, keepdim=True)[origins])
    return mixture.means[origins] + mixture.colour(
        origins, widths * normal((count, context.dim), sds, context.generator)
    )
