"""Starts at the places that the known peaks explain least, among many more that are tried.

In many dimensions a narrow mode's basin is a millionth of the space around a wide one: too little for a few hundred
climbs, but a value alone is cheap, and one above what the known modes predict gives the basin away.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...support.randomness import log_uniform, rough_normal, uniform
from ..thrift import allowance
from .peaks import HEAVY
from .terrain import Starts, Terrain, made_from, rank_within
from .valleys import least_surprise, recovery

WORK = 2**29  # elements for one survey: about a second on a CPU
RUGGED_SHARE = 1 / 8  # of that, where the other searches have plenty to find
NARROWING = 2.3  # the ratio of widths that a survey allows for; with more, a 10-D run would spend a tenth on it
HITS = 32  # points for each time that a basin goes into the space
SMALL_WORK, SMALL_ROWS = 2**25, 2**15  # a survey that is never missed, in elements and in rows
LARGE_ROWS = 2**19  # what unequal modes alone can call for
LEAST_ROWS = 2**10
MOST_COPIES = 4  # that are counted on, since a mode may be some of its own
EVENING = 4  # peaks are surveyed by this root of their mass, so that light ones get some points too
NOTABLE = 0.01  # a smaller surprise is the error of a Gaussian fit
POINTS_EACH = 100  # of a thrifty survey, for each climb and dimension: the climbs then cost a fraction of the looking
TRIED = 24  # one in so many of those gets a second call, for its slope
SHARES = allowance.Shares(inside=0.35, around=0.1, anywhere=0.15, among=0.4)
CHUNK_ELEMENTS = 2**18


def surveyed(terrain: Terrain, count: int, first: bool) -> Starts:
    rows = _thrifty_rows(terrain, first) if terrain.context.thrifty else _rows(terrain)
    # Each place has climbs of its own, since a Gaussian's error is far larger in some than in others.
    # Away from the known peaks, a mode with copies has as many basins to be hit.
    copies = 1 if terrain.peaks.cell is None else min(terrain.peaks.cell.order, MOST_COPIES)
    shares = allowance.shares(terrain.context) if terrain.context.thrifty else SHARES
    if terrain.context.thrifty:
        count = max(count, round(rows * (shares.anywhere + shares.among) / (POINTS_EACH * terrain.context.dim)))
    shares = shares._replace(anywhere=shares.anywhere / copies, among=shares.among / copies)
    places = list(zip((_inside, _around, _anywhere, _among), shares, strict=True))
    choose = _likeliest if terrain.context.thrifty else _most_surprising
    parts = [choose(terrain, place, round(rows * share), -(-count // len(places))) for place, share in places]
    x, nearest = (torch.cat(field) for field in zip(*parts, strict=True))
    x = x if terrain.peaks.cell is None else terrain.peaks.cell.folded(x)
    return Starts(x, terrain.guess(x, nearest), made_from(len(x), x.device, nearest))


def _rows(terrain: Terrain) -> float:
    """This rank's points: what a narrow mode would take to find, if the target is cheap enough."""
    context = terrain.context
    # Beside a wider mode, the share of space that a basin fills falls by the ratio of their widths with each
    # dimension. Where the known modes differ much, another may be as much narrower again than the narrowest.
    by_dimension = HITS * NARROWING ** min(context.dim, 40)
    by_volumes = min(HITS * math.exp(min(2 * terrain.peaks.volume_range, 40)), LARGE_ROWS)
    share = context.effort * context.width / context.group.size
    needed = max(by_dimension, by_volumes) * share
    cheap = min(terrain.rows_for(SMALL_WORK), SMALL_ROWS * share)
    return max(min(needed, terrain.rows_for(WORK) * (RUGGED_SHARE if terrain.rugged else 1)), cheap, LEAST_ROWS)


def _thrifty_rows(terrain: Terrain, first: bool) -> float:
    context, peaks = terrain.context, terrain.peaks
    # A mode beside a bound is wide on z, but no easier to find for that.
    volumes = peaks.log_volume + context.density.target.log_stretch(peaks.mixture.means)
    heavy = peaks.level & (peaks.shares > HEAVY)
    volume_range = float(volumes[heavy].max() - volumes[heavy].min()) if heavy.any() else 0.0
    rows = allowance.survey_points(context, first, volume_range, int((peaks.born[heavy].unique() > 2).sum()))
    return max(rows * (RUGGED_SHARE if terrain.rugged else 1), 64)


def _most_surprising(
    terrain: Terrain, place: Callable[[Terrain, int], Tensor], rows: int, count: int
) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of ``rows`` points, and the peak nearest to each."""
    step = max(CHUNK_ELEMENTS * terrain.context.width**2 // terrain.context.dim, 64)
    kept: list[Tensor] = []  # joined as they come, since a list of small pieces would fragment the heap
    for first in range(0, rows, step):
        x = place(terrain, min(step, rows - first))
        surprise, nearest = terrain.surprise(x, terrain.context.density.explore(x))
        best = surprise.topk(min(16 * count, len(x))).indices
        best = best[surprise[best] > NOTABLE]
        found = [x[best], surprise[best], nearest[best]]
        kept = [torch.cat(pair) for pair in zip(kept, found, strict=True)] if kept else found
    x, surprise, nearest = kept
    chosen = _ranks(surprise, nearest).argsort(stable=True)[:count]
    return x[chosen], nearest[chosen]


def _likeliest(
    terrain: Terrain, place: Callable[[Terrain, int], Tensor], rows: int, count: int
) -> tuple[Tensor, Tensor]:
    """For a thrifty search: any that slope away from the nearest summit take turns with the most surprising."""
    x = place(terrain, max(rows, 1))
    log_p = terrain.context.density.explore(x)
    surprise, nearest = least_surprise(terrain, x, log_p)
    ranks = _ranks(surprise, nearest)
    notable = surprise > NOTABLE
    if place is not _inside:
        # A flank's Gaussian may be far out, so height alone has its say too.
        heights = _ranks(log_p.masked_fill(terrain.known.owners(x, log_p) >= 0, -torch.inf), nearest)
        tried = ranks.masked_fill(~notable, len(x)).minimum(heights).argsort(stable=True)[: rows // TRIED]
        tried = tried[log_p[tried].isfinite()]
        recovered = recovery(terrain, x[tried], log_p[tried], nearest[tried])
        away = tried[recovered.argsort(stable=True)[: int((recovered < 0).sum())]]
        ranks, notable[away] = 2 * ranks + 1, True
        ranks[away] = ranks[away].minimum(2 * torch.arange(len(away), device=x.device))
    chosen = ranks.masked_fill(~notable, 4 * len(x)).argsort(stable=True)[: min(count, int(notable.sum()))]
    return x[chosen], nearest[chosen]


def _ranks(scores: Tensor, nearest: Tensor) -> Tensor:
    """The best of all and the best near each peak take turns, or one heavy tail could get every climb."""
    overall = rank_within(torch.zeros_like(nearest), scores)
    return overall.minimum((rank_within(nearest, scores) * len(scores) + overall).argsort().argsort())


def _inside(terrain: Terrain, count: int) -> Tensor:
    """Nearer a summit than its own draws come, where a spike can stand on it."""
    least = 0.15 if terrain.context.thrifty else 0.05  # a spike nearer in than that takes far fewer points to hit
    return _in_own_shape(terrain, log_uniform(least, 1.2, (count, 1), terrain.region.scale, terrain.context.generator))


def _around(terrain: Terrain, count: int) -> Tensor:
    """From just outside a peak's bulk to 100 of its sds, more of them near than far."""
    u = uniform((count, 1), terrain.region.scale, terrain.context.generator)
    return _in_own_shape(terrain, 1.5 * (100 / 1.5) ** u.square())


def _in_own_shape(terrain: Terrain, widths: Tensor) -> Tensor:
    mixture, generator = terrain.known.mixture.reweighted(_shares(terrain)), terrain.context.generator
    origins = mixture.pick(len(widths), generator)
    widths = widths.minimum((terrain.region.reach / mixture.factors.norm(dim=2)).amin(1, keepdim=True)[origins])
    noise = widths * rough_normal((len(widths), mixture.dim), widths, generator)
    return mixture.means[origins] + mixture.colour(origins, noise)


def _anywhere(terrain: Terrain, count: int) -> Tensor:
    """At 0.3 to 5 times the start's scale."""
    region, generator = terrain.region, terrain.context.generator
    scales = region.limited(region.scale * log_uniform(0.3, 5, (count, 1), region.scale, generator))
    return region.centre + scales * rough_normal(scales.shape, scales, generator)


def _among(terrain: Terrain, count: int) -> Tensor:
    """As far out as the known peaks lie, or up to twice that: a narrow mode's basin opens away from its neighbours."""
    region, generator, shares = terrain.region, terrain.context.generator, _shares(terrain)
    offsets = terrain.known.mixture.means - region.centre
    by_axis = (shares @ offsets.square()).sqrt()
    as_a_whole = (by_axis / region.scale).square().mean().sqrt() * region.scale
    u = uniform((count, 2), shares, generator)
    # A few peaks say little about each axis, so three in four take the start's shape.
    scales = torch.where(u[:, :1] < 0.25, by_axis, as_a_whole) * log_uniform(0.8, 2, (count, 1), shares, generator)
    # Mostly about the start's centre; but peaks that lie together, far from it, have their own.
    middles = region.centre + u[:, 1:].square() * (shares @ offsets)
    apart = (shares @ (offsets - shares @ offsets).square()).sqrt()
    scales = torch.lerp(scales, apart.maximum(0.1 * scales), u[:, 1:] ** 8)
    return middles + region.limited(scales) * rough_normal(scales.shape, scales, generator)


def _shares(terrain: Terrain) -> Tensor:
    return (terrain.known.log_mass / EVENING).softmax(0)
