"""What each kind of start is proposed from, and what it hands back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...support.chunks import map_chunks
from ...support.randomness import make_generator
from ...targets.base import Target
from ...targets.density import Density
from ...targets.starting import spread
from ..budget import Budget
from ..population import Population
from .maxima import Maxima, shortest

PRIOR_REACH = 2.0  # the widest copy of a prior that is searched
SETTLED = 3  # finds, after which a maximum need not be found again
SLIGHT = 1e-4  # the share of the mass below which it need not be either


class Starts(NamedTuple):
    x: Tensor  # [n, dim]
    axes: Tensor  # [n, dim, dim] a first guess at the sds there
    origins: Tensor  # [n] the maximum that each start is made from, or -1: falling back to it is no find


@dataclass(frozen=True)
class Region:
    """Where the user's start says to look."""

    centre: Tensor  # [dim]
    scale: Tensor  # [dim]
    reach: Tensor  # [dim] see Space.reach
    is_prior: bool

    @classmethod
    def of(cls, population: Population, target: Target, budget: Budget) -> "Region":
        reach = target.space.reach * budget.reach
        reach = (
            reach if target.space.period is None else target.space.reach.where(target.space.period.isfinite(), reach)
        )
        if target.space.from_prior:  # all of it, wherever the user started, and little more
            centre, scale = spread(target.default_starts(1024, make_generator(0, target.device)))
            return cls(centre, scale, reach.minimum(PRIOR_REACH * scale), True)
        return cls(*spread(population.x), reach, False)

    def limited(self, scales: Tensor) -> Tensor:
        """``[..., dim]`` scales, cut to what is worth exploring."""
        return scales.minimum(self.reach.maximum(self.scale))


@dataclass(frozen=True)
class RoundInputs:
    """What each kind of start is proposed from."""

    density: Density
    budget: Budget
    generator: Generator
    region: Region
    maxima: Maxima
    rugged: bool  # there are many more maxima than have been seen

    @cached_property
    def settled(self) -> Tensor:
        """The maxima that the searches take as known.

        They act as if the others had never been seen, and so find each again about as often as they would have at
        first. That rate is what tells how much is still unseen. The heaviest serves if there is no other.
        """
        shares = self.maxima.shares
        settled = (self.maxima.finds >= SETTLED) | (shares < SLIGHT)
        return (settled if settled.any() else shares == shares.max()).nonzero()[:, 0]

    @cached_property
    def known(self) -> Maxima:
        return self.maxima.select(self.settled)

    def surprise(self, x: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor]:
        """``[n]`` each: how far the log-density is above what the settled maxima predict, and the likeliest of them.

        It is a share of the predicted fall, or the farthest points would win wherever tails are heavy.
        """
        known = self.known
        predicted, nearest = map_chunks(lambda rows: known.heights(rows).max(0), x, rows=known.mixture.chunk_rows)
        return self.surprise_over(predicted, nearest, log_p)

    def surprise_over(self, predicted: Tensor, nearest: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor]:
        """The surprise of log-densities over ``predicted`` ones. ``nearest`` counts among the settled maxima."""
        surprise = (log_p - predicted) / (self.budget.dim + self.known.log_p[nearest] - predicted)
        return surprise.nan_to_num(-torch.inf, neginf=-torch.inf), self.settled[nearest]

    def guess(self, x: Tensor, nearest: Tensor) -> Tensor:
        """A first guess at the sds at ``x``: a third of the way to the nearest maximum, in that one's shape."""
        mixture = self.maxima.mixture
        offsets = shortest(x - mixture.means[nearest], self.maxima.period)
        away = (mixture.whiteners[nearest] @ offsets[..., None]).norm(dim=(1, 2))
        return mixture.factors[nearest] * (away / self.budget.dim**0.5 / 3)[:, None, None]

    @property
    def own_work(self) -> int:
        """The elements that ``surprise`` takes for a row."""
        return self.budget.dim * (12 + len(self.settled) * (2 + self.budget.dim // 16))

    def rows_for(self, work: int) -> int:
        """The rows that take about ``work`` elements, to evaluate and to be surprised at."""
        return self.budget.rows_for(work, self.own_work)


def rank_within(groups: Tensor, scores: Tensor) -> Tensor:
    """``[n]``: how many of the same group score higher."""
    order = scores.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(groups[order], groups[order])
    return torch.empty_like(ranks).index_copy_(0, order, ranks)
