"""Starts at the places that the known maxima explain least, among many more that are tried.

In many dimensions a narrow mode's basin is a millionth of the space around a wide one: too little for a few hundred
optimisations, but a value alone is cheap, and one above what the known modes predict gives the basin away.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...support.randomness import log_uniform, rough_normal, uniform
from ..thrift import allowance
from .basins import least_surprise, recovery
from .maxima import HEAVY
from .proposals import KnownMaxima, Starts, made_from, rank_within

WORK = 2**29  # elements for one importance search: about a second on a CPU
RUGGED_SHARE = 1 / 8  # of that, where the other searches have plenty to find
NARROWING = (
    2.3  # the ratio of widths that an importance search allows for; with more, a 10-D run would spend a tenth on it
)
HITS = 32  # points for each time that a basin goes into the space
SMALL_WORK, SMALL_ROWS = 2**25, 2**15  # an importance search that is never missed, in elements and in rows
LARGE_ROWS = 2**19  # what unequal modes alone can call for
LEAST_ROWS = 2**10
MOST_COPIES = 4  # that are counted on, since a mode may be some of its own
EVENING = 4  # maxima are surveyed by this root of their mass, so that light ones get some points too
NOTABLE = 0.01  # a smaller surprise is the error of a Gaussian fit
# Of a thrifty importance search, for each optimisation and dimension: the optimisations then cost a fraction of the
# looking
POINTS_EACH = 100
TRIED = 24  # one in so many of those gets a second call, for its slope
SHARES = allowance.Shares(inside=0.35, around=0.1, anywhere=0.15, among=0.4)
CHUNK_ELEMENTS = 2**18


def importance_starts(known_maxima: KnownMaxima, count: int, first: bool) -> Starts:
    rows = _thrifty_rows(known_maxima, first) if known_maxima.context.thrifty else _rows(known_maxima)
    # Each place has optimisations of its own, since a Gaussian's error is far larger in some than in others.
    # Away from the known maxima, a mode with copies has as many basins to be hit.
    copies = 1 if known_maxima.maxima.domain is None else min(known_maxima.maxima.domain.order, MOST_COPIES)
    shares = allowance.shares(known_maxima.context) if known_maxima.context.thrifty else SHARES
    if known_maxima.context.thrifty:
        count = max(count, round(rows * (shares.anywhere + shares.among) / (POINTS_EACH * known_maxima.context.dim)))
    shares = shares._replace(anywhere=shares.anywhere / copies, among=shares.among / copies)
    places = list(zip((_inside, _around, _anywhere, _among), shares, strict=True))
    choose = _likeliest if known_maxima.context.thrifty else _most_surprising
    parts = [choose(known_maxima, place, round(rows * share), -(-count // len(places))) for place, share in places]
    x, nearest = (torch.cat(field) for field in zip(*parts, strict=True))
    x = x if known_maxima.maxima.domain is None else known_maxima.maxima.domain.into_domain(x)
    return Starts(x, known_maxima.guess(x, nearest), made_from(len(x), x.device, nearest))


def _rows(known_maxima: KnownMaxima) -> float:
    """This rank's points: what a narrow mode would take to find, if the target is cheap enough."""
    context = known_maxima.context
    # Beside a wider mode, the share of space that a basin fills falls by the ratio of their widths with each
    # dimension. Where the known modes differ much, another may be as much narrower again than the narrowest.
    by_dimension = HITS * NARROWING ** min(context.dim, 40)
    by_volumes = min(HITS * math.exp(min(2 * known_maxima.maxima.volume_range, 40)), LARGE_ROWS)
    share = context.effort * context.width / context.group.size
    needed = max(by_dimension, by_volumes) * share
    cheap = min(known_maxima.rows_for(SMALL_WORK), SMALL_ROWS * share)
    return max(
        min(needed, known_maxima.rows_for(WORK) * (RUGGED_SHARE if known_maxima.rugged else 1)), cheap, LEAST_ROWS
    )


def _thrifty_rows(known_maxima: KnownMaxima, first: bool) -> float:
    context, maxima = known_maxima.context, known_maxima.maxima
    # A mode beside a bound is wide on z, but no easier to find for that.
    volumes = maxima.log_volume + context.density.target.log_stretch(maxima.mixture.means)
    heavy = maxima.level & (maxima.shares > HEAVY)
    volume_range = float(volumes[heavy].max() - volumes[heavy].min()) if heavy.any() else 0.0
    rows = allowance.importance_points(context, first, volume_range, int((maxima.found_in[heavy].unique() > 2).sum()))
    return max(rows * (RUGGED_SHARE if known_maxima.rugged else 1), 64)


def _most_surprising(
    known_maxima: KnownMaxima, place: Callable[[KnownMaxima, int], Tensor], rows: int, count: int
) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of ``rows`` points, and the maximum nearest to each."""
    step = max(CHUNK_ELEMENTS * known_maxima.context.width**2 // known_maxima.context.dim, 64)
    kept: list[Tensor] = []  # joined as they come, since a list of small pieces would fragment the heap
    for first in range(0, rows, step):
        x = place(known_maxima, min(step, rows - first))
        surprise, nearest = known_maxima.surprise(x, known_maxima.context.density.explore(x))
        best = surprise.topk(min(16 * count, len(x))).indices
        best = best[surprise[best] > NOTABLE]
        found = [x[best], surprise[best], nearest[best]]
        kept = [torch.cat(pair) for pair in zip(kept, found, strict=True)] if kept else found
    x, surprise, nearest = kept
    chosen = _ranks(surprise, nearest).argsort(stable=True)[:count]
    return x[chosen], nearest[chosen]


def _likeliest(
    known_maxima: KnownMaxima, place: Callable[[KnownMaxima, int], Tensor], rows: int, count: int
) -> tuple[Tensor, Tensor]:
    """For a thrifty search: any that slope away from the nearest maximum take turns with the most surprising."""
    x = place(known_maxima, max(rows, 1))
    log_p = known_maxima.context.density.explore(x)
    surprise, nearest = least_surprise(known_maxima, x, log_p)
    ranks = _ranks(surprise, nearest)
    notable = surprise > NOTABLE
    if place is not _inside:
        # A flank's Gaussian may be far out, so height alone has its say too.
        heights = _ranks(log_p.masked_fill(known_maxima.known.owners(x, log_p) >= 0, -torch.inf), nearest)
        tried = ranks.masked_fill(~notable, len(x)).minimum(heights).argsort(stable=True)[: rows // TRIED]
        tried = tried[log_p[tried].isfinite()]
        recovered = recovery(known_maxima, x[tried], log_p[tried], nearest[tried])
        away = tried[recovered.argsort(stable=True)[: int((recovered < 0).sum())]]
        ranks, notable[away] = 2 * ranks + 1, True
        ranks[away] = ranks[away].minimum(2 * torch.arange(len(away), device=x.device))
    chosen = ranks.masked_fill(~notable, 4 * len(x)).argsort(stable=True)[: min(count, int(notable.sum()))]
    return x[chosen], nearest[chosen]


def _ranks(scores: Tensor, nearest: Tensor) -> Tensor:
    """The best of all and the best near each maximum take turns, or one heavy tail could get every optimisation."""
    overall = rank_within(torch.zeros_like(nearest), scores)
    return overall.minimum((rank_within(nearest, scores) * len(scores) + overall).argsort().argsort())


def _inside(known_maxima: KnownMaxima, count: int) -> Tensor:
    """Nearer a maximum than its own draws come, where a spike can stand on it."""
    least = 0.15 if known_maxima.context.thrifty else 0.05  # a spike nearer in than that takes far fewer points to hit
    return _in_own_shape(
        known_maxima, log_uniform(least, 1.2, (count, 1), known_maxima.region.scale, known_maxima.context.generator)
    )


def _around(known_maxima: KnownMaxima, count: int) -> Tensor:
    """From just outside a maximum's bulk to 100 of its sds, more of them near than far."""
    u = uniform((count, 1), known_maxima.region.scale, known_maxima.context.generator)
    return _in_own_shape(known_maxima, 1.5 * (100 / 1.5) ** u.square())


def _in_own_shape(known_maxima: KnownMaxima, widths: Tensor) -> Tensor:
    mixture, generator = known_maxima.known.mixture.reweighted(_shares(known_maxima)), known_maxima.context.generator
    origins = mixture.pick(len(widths), generator)
    widths = widths.minimum((known_maxima.region.reach / mixture.factors.norm(dim=2)).amin(1, keepdim=True)[origins])
    noise = widths * rough_normal((len(widths), mixture.dim), widths, generator)
    return mixture.means[origins] + mixture.colour(origins, noise)


def _anywhere(known_maxima: KnownMaxima, count: int) -> Tensor:
    """At 0.3 to 5 times the start's scale."""
    region, generator = known_maxima.region, known_maxima.context.generator
    scales = region.limited(region.scale * log_uniform(0.3, 5, (count, 1), region.scale, generator))
    return region.centre + scales * rough_normal(scales.shape, scales, generator)


def _among(known_maxima: KnownMaxima, count: int) -> Tensor:
    """As far out as the known maxima lie, or up to twice that: a narrow mode's basin opens away from its neighbours."""
    region, generator, shares = known_maxima.region, known_maxima.context.generator, _shares(known_maxima)
    offsets = known_maxima.known.mixture.means - region.centre
    by_axis = (shares @ offsets.square()).sqrt()
    as_a_whole = (by_axis / region.scale).square().mean().sqrt() * region.scale
    u = uniform((count, 2), shares, generator)
    # A few maxima say little about each axis, so three in four take the start's shape.
    scales = torch.where(u[:, :1] < 0.25, by_axis, as_a_whole) * log_uniform(0.8, 2, (count, 1), shares, generator)
    # Mostly about the start's centre; but maxima that lie together, far from it, have their own.
    middles = region.centre + u[:, 1:].square() * (shares @ offsets)
    apart = (shares @ (offsets - shares @ offsets).square()).sqrt()
    scales = torch.lerp(scales, apart.maximum(0.1 * scales), u[:, 1:] ** 8)
    return middles + region.limited(scales) * rough_normal(scales.shape, scales, generator)


def _shares(known_maxima: KnownMaxima) -> Tensor:
    return (known_maxima.known.log_mass / EVENING).softmax(0)
