"""The importance search: starts at the points that the known maxima explain least, among many that are tried.

In many dimensions a narrow mode's basin is a millionth of the space around a wide one: too little for a few hundred
optimisations, but a value alone is cheap, and one above what the known modes predict gives the basin away.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...support.randomness import log_uniform, rough_normal, uniform
from .basins import least_surprise, recovery
from .maxima import HEAVY
from .proposals import RoundInputs, Starts, rank_within
from .random_starts import points_among, points_anywhere

MOST_COPIES = 4  # that are counted on, since a mode may be some of its own
EVENING = 4  # maxima get points by this root of their mass, so that light ones get some too
NOTABLE = 0.01  # a smaller surprise is the error of a Gaussian fit
CHUNK_ELEMENTS = 2**18

Place = Callable[[RoundInputs, int], Tensor]


def importance_starts(inputs: RoundInputs, count: int, first: bool) -> Starts:
    """About ``count`` starts, from four kinds of place. Each has its own, since a Gaussian's error differs by place."""
    budget, maxima, shares = inputs.budget, inputs.maxima, inputs.budget.shares
    # A mode beside a bound is wide on z, but no easier to find for that.
    volumes = maxima.log_volume + inputs.density.target.log_stretch(maxima.mixture.means)
    heavy = maxima.level & (maxima.shares > HEAVY)
    volume_range = float(volumes[heavy].max() - volumes[heavy].min()) if heavy.any() else 0.0
    late_finds = int((maxima.found_in[heavy].unique() > 2).sum())
    rows = budget.importance_points(inputs.own_work, first, volume_range, late_finds, inputs.rugged)
    # Points that have their slopes checked are worth more optimisations, which then cost a fraction of the looking.
    count = max(count, round(rows * (shares.anywhere + shares.among) * budget.slope_checks / (4 * budget.dim)))
    # Away from the known maxima, a mode with copies has as many basins to be hit.
    copies = 1 if maxima.domain is None else min(maxima.domain.order, MOST_COPIES)
    shares = shares._replace(anywhere=shares.anywhere / copies, among=shares.among / copies)
    places = zip((_inside, _around, _anywhere, _among), shares, strict=True)
    parts = [_most_surprising(inputs, place, max(round(rows * share), 1), -(-count // 4)) for place, share in places]
    x, nearest = (torch.cat(field) for field in zip(*parts, strict=True))
    x = x if maxima.domain is None else maxima.domain.into_domain(x)
    return Starts(x, inputs.guess(x, nearest), nearest)


def _most_surprising(inputs: RoundInputs, place: Place, rows: int, count: int) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of ``rows`` points, and the maximum nearest to each.

    Where the budget has calls to check slopes, those that slope away from that maximum take turns with the rest.
    """
    budget, checks = inputs.budget, int(rows * inputs.budget.slope_checks)
    step = max(CHUNK_ELEMENTS * budget.width**2 // budget.dim, 64)
    kept: list[Tensor] = []  # joined as they come, since a list of small pieces would fragment the heap
    for first in range(0, rows, step):
        x = place(inputs, min(step, rows - first))
        log_p = inputs.density.explore(x)
        found = [x, log_p, *(least_surprise(inputs, x, log_p) if budget.slope_checks else inputs.surprise(x, log_p))]
        if not checks:
            best = found[2].topk(min(16 * count, len(x))).indices
            found = [field[best] for field in found]
        kept = [torch.cat(pair) for pair in zip(kept, found, strict=True)] if kept else found
    x, log_p, surprise, nearest = kept
    ranks, notable = _ranks(surprise, nearest), surprise > NOTABLE
    if checks and place is not _inside:
        # A flank's Gaussian may be far out, so height alone has its say too.
        heights = _ranks(log_p.masked_fill(inputs.known.owners(x, log_p) >= 0, -torch.inf), nearest)
        tried = ranks.masked_fill(~notable, len(x)).minimum(heights).argsort(stable=True)[:checks]
        tried = tried[log_p[tried].isfinite()]
        recovered = recovery(inputs, x[tried], log_p[tried], nearest[tried])
        away = tried[recovered.argsort(stable=True)[: int((recovered < 0).sum())]]
        ranks, notable[away] = 2 * ranks + 1, True
        ranks[away] = ranks[away].minimum(2 * torch.arange(len(away), device=x.device))
    chosen = ranks.masked_fill(~notable, 4 * len(x)).argsort(stable=True)[: min(count, int(notable.sum()))]
    return x[chosen], nearest[chosen]


def _ranks(scores: Tensor, nearest: Tensor) -> Tensor:
    """Rank points so that the best of all and the best near each maximum take turns, or one tail could get all."""
    overall = rank_within(torch.zeros_like(nearest), scores)
    return overall.minimum((rank_within(nearest, scores) * len(scores) + overall).argsort().argsort())


def _inside(inputs: RoundInputs, count: int) -> Tensor:
    """Points nearer a maximum than its own draws come, where a spike can stand on it."""
    return _in_own_shape(
        inputs, log_uniform(inputs.budget.innermost, 1.2, (count, 1), inputs.region.scale, inputs.generator)
    )


def _around(inputs: RoundInputs, count: int) -> Tensor:
    """Points from just outside a maximum's bulk to 100 of its sds, more of them near than far."""
    u = uniform((count, 1), inputs.region.scale, inputs.generator)
    return _in_own_shape(inputs, 1.5 * (100 / 1.5) ** u.square())


def _in_own_shape(inputs: RoundInputs, widths: Tensor) -> Tensor:
    mixture, generator = inputs.known.mixture.reweighted(_shares(inputs)), inputs.generator
    origins = mixture.pick(len(widths), generator)
    widths = widths.minimum((inputs.region.reach / mixture.factors.norm(dim=2)).amin(1, keepdim=True)[origins])
    noise = widths * rough_normal((len(widths), mixture.dim), widths, generator)
    return mixture.means[origins] + mixture.colour(origins, noise)


def _anywhere(inputs: RoundInputs, count: int) -> Tensor:
    return points_anywhere(inputs.region, count, inputs.generator)


def _among(inputs: RoundInputs, count: int) -> Tensor:
    return points_among(inputs.region, inputs.known.mixture.means, _shares(inputs), count, inputs.generator)


def _shares(inputs: RoundInputs) -> Tensor:
    return (inputs.known.log_mass / EVENING).softmax(0)
