"""Starts scattered over the user's start, and over wider copies of it."""

import torch
from torch import Tensor

from ...support.randomness import normal, permutation
from ..context import Context
from ..stage import Population
from .proposals import KnownMaxima, Region, Starts, made_from

WIDTHS = (1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0)  # of the user's start, in the shares that optimisations get
GUESS = 1 / 3  # of the scale that a start was drawn at, as its sd


def random_starts(context: Context, region: Region, population: Population, count: int, first: bool) -> Starts:
    x, scales = random_points(context, region, population, count, first)
    return Starts(x, torch.diag_embed(GUESS * scales), made_from(len(x), x.device))


def random_starts_among(known_maxima: KnownMaxima, population: Population, count: int) -> Starts:
    """With the shape of the nearest maximum as the guess: an optimisation that returns to it then takes only a few
    steps."""
    x, _ = random_points(known_maxima.context, known_maxima.region, population, count, first=False)
    x, nearest = known_maxima.context.density.target.into_domain(x), known_maxima.maxima.distances(x).argmin(0)
    return Starts(x, known_maxima.guess(x, nearest), made_from(len(x), x.device))


def random_points(
    context: Context, region: Region, population: Population, count: int, first: bool
) -> tuple[Tensor, Tensor]:
    """The points, and the scales that they were drawn at.

    The ``first`` round takes the user's own points where it can; taking them again would be no new search.
    """
    widths = region.scale.new_tensor(WIDTHS).repeat(count)[:count, None]
    scales = region.limited(region.scale * widths)
    x = region.centre + scales * normal(scales.shape, scales, context.generator)
    if first:
        own = population.x.unique(dim=0)
        rows = (widths[:, 0] == 1).nonzero()[:: 1 + context.density.target.from_prior, 0][: len(own)]
        x[rows] = own[permutation(len(own), context.generator)[: len(rows)]]
        # A user who knows of a mode may have put just one start there: the highest and the farthest always
        # optimisation.
        few = min(max(count // 32, 1), len(population.x))
        best = min(max(count // 2, few), len(population.x)) if context.thrifty else few
        away = ((population.x - region.centre) / region.scale).norm(dim=1)
        special = population.x[torch.cat([population.log_p.topk(best).indices, away.topk(few).indices])]
        special = special.unique(dim=0)
        special = special[~(special[:, None] == x[rows]).all(2).any(1)]
        x, scales = torch.cat([x, special]), torch.cat([scales, region.scale.expand(len(special), -1)])
    return x, scales
