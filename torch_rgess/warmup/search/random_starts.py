"""Random starts over the user's start, and over wider copies of it."""

import torch
from torch import Generator, Tensor

from ...support.randomness import log_uniform, normal, permutation, rough_normal, uniform
from ..budget import Budget
from ..population import Population
from .proposals import Region, RoundInputs, Starts

WIDTHS = (1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0)  # of the user's start, in the shares that the starts get
GUESS = 1 / 3  # of the scale that a start was drawn at, as its sd


def random_starts(region: Region, own: Population | None, count: int, budget: Budget, generator: Generator) -> Starts:
    x, scales = random_points(region, own, count, budget, generator)
    return Starts(x, torch.diag_embed(GUESS * scales), torch.full((len(x),), -1, device=x.device))


def random_starts_among(inputs: RoundInputs, count: int) -> Starts:
    """Random starts, each with the shape of the nearest maximum as its guess."""
    x, _ = random_points(inputs.region, None, count, inputs.budget, inputs.generator)
    x, nearest = inputs.density.coordinates.into_domain(x), inputs.maxima.distances(x).argmin(0)
    return Starts(x, inputs.guess(x, nearest), torch.full((len(x),), -1, device=x.device))


def random_points(
    region: Region, own: Population | None, count: int, budget: Budget, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The points, and the scales that they were drawn at.

    The user's ``own`` points are taken where they can be. Only a first round gets them: again would be no new search.
    """
    widths = region.scale.new_tensor(WIDTHS).repeat(count)[:count, None]
    scales = region.limited(region.scale * widths)
    x = region.centre + scales * normal(scales.shape, scales, generator)
    if own is None:
        return x, scales
    distinct = own.x.unique(dim=0)
    rows = (widths[:, 0] == 1).nonzero()[:: 1 + region.is_prior, 0][: len(distinct)]
    x[rows] = distinct[permutation(len(distinct), generator)[: len(rows)]]
    # A user who knows of a mode may have put just one start there, so the highest and the farthest are always taken.
    few, best = (min(max(share, 1), len(own.x)) for share in (count // 32, int(count * budget.highest_starts)))
    away = ((own.x - region.centre) / region.scale).norm(dim=1)
    special = own.x[torch.cat([own.log_p.topk(best).indices, away.topk(few).indices])].unique(dim=0)
    special = special[~(special[:, None] == x[rows]).all(2).any(1)]
    return torch.cat([x, special]), torch.cat([scales, region.scale.expand(len(special), -1)])


def points_anywhere(region: Region, count: int, generator: Generator) -> Tensor:
    """Points at 0.3 to 5 times the start's scale."""
    scales = region.limited(region.scale * log_uniform(0.3, 5, (count, 1), region.scale, generator))
    return region.centre + scales * rough_normal(scales.shape, scales, generator)


def points_among(region: Region, maxima: Tensor, shares: Tensor, count: int, generator: Generator) -> Tensor:
    """Points as far out as the ``maxima`` lie, or twice that: a narrow mode's basin opens away from the others."""
    offsets = maxima - region.centre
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
