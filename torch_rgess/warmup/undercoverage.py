"""The search for under-covered regions, where the mixture is far too thin: a ridge's end, a tail, a funnel's neck.

The exact kernel enters such a region as seldom as it leaves it, so chains can all agree and still leave it empty.
Random walks are tilted toward the regions instead. Components are fitted to the walks, and importance sampling from
those says how much mass there is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..mixtures.em import fit_em
from ..mixtures.mixture import Mixture, concatenate
from ..mixtures.moments import Fit
from ..mixtures.size import floored, with_births
from ..support.randomness import resample
from ..targets.density import Density
from .budget import Budget
from .tilted_walks import DEEP, THIN, tilted_walks
from .weigh import truncated

RECENT = 4  # draws of each chain, from which the walks start
SLIGHT = 1e-4  # a region with less mass gets no component
OUTLYING, FARTHEST = 3.0, 5.0  # sds. Beyond the last a point counts no more, or a heavy tail would be all the variance
COVERING_DF, MOST_COVERING = 8.0, 32  # heavy tails, since a walk has seen only a part of its region; and components
# New components get this many times their regions' mass, since a chain that enters one sticks there. But one lucky
# draw must not take the weight from all that is known.
GENEROSITY, MOST_WEIGHT = 4.0, 0.5
NOTICEABLE = 0.05  # the share of a variance, in regions that may go on, which puts the answer in doubt
MOST_SEARCHES = 6  # in a row, each from the regions of the last
WALKED, CALLS_EACH = 0.88, 150  # the share of a cap by which they must be done; and the most calls for each walk


class Undercoverage(NamedTuple):
    """The under-covered regions that the walks reached. Masses are shares of the target's."""

    components: Mixture | None = None  # that cover them
    mass: float = 0.0
    deep: float = 0.0  # the part that is beyond ``DEEP``, where the jumps' proposals seldom fall
    deep_error: float = 0.0  # its standard error
    draws: Sequence[tuple[Mixture, Tensor, Tensor]] = ()  # each round's proposal, points and log-densities
    shares: Tensor | None = None  # those points' parts of ``deep``
    unfollowed: float = 0.0  # the ``variance_share`` of the last finds, if a cap kept walks from going on from them

    def deep_draws(self) -> tuple[Tensor, Tensor, Tensor]:
        """The draws that fell in the deep part, with their log-densities and their shares of it."""
        assert self.shares is not None
        (_, x, log_p), deep = zip(*self.draws, strict=True), self.shares > 0
        return torch.cat(x)[deep], torch.cat(log_p)[deep], self.shares[deep]

    def added_to(self, mixture: Mixture, most: int) -> Mixture:
        """The mixture with the heaviest of these components, up to ``most`` in all."""
        if (new := self.components) is None or len(mixture) >= most:
            return mixture
        new = new.select(new.weights.argsort(descending=True, stable=True)[: most - len(mixture)])
        return floored(joined(mixture, new, min(GENEROSITY * self.mass, MOST_WEIGHT)))

    def plus(self, further: "Undercoverage") -> "Undercoverage":
        """These regions, and those that were under-covered even with their components."""
        if self.components is None or self.shares is None or further.components is None or further.shares is None:
            return self
        count = len(self.shares) + len(further.shares)
        return Undercoverage(
            concatenate([self.components, further.components], [self.mass, further.mass]),
            min(self.mass + further.mass, 1.0),
            min(self.deep + further.deep, 1.0),
            math.hypot(self.deep_error, further.deep_error),
            [*self.draws, *further.draws],
            torch.cat([each * count / len(each) for each in (self.shares, further.shares)]),
        )

    def variance_share(self, x: Tensor) -> float:
        """The most that the deep part's outlying points would add to a variance of ``[n, dim]`` draws, as a share."""
        if self.shares is None:
            return 0.0
        scores = (torch.cat([draws[1] for draws in self.draws]) - x.mean(0)) / x.std(0)
        return float(
            (self.shares[:, None] * scores.square().clamp_max(FARTHEST**2) * (scores.abs() > OUTLYING)).mean(0).max()
        )


@dataclass(frozen=True)
class Coverage:
    """How well one mixture covers the target."""

    density: Density
    budget: Budget
    generator: Generator
    mixture: Mixture
    log_evidence: Tensor  # of what the mixture covers

    def log_weight(self, x: Tensor, log_p: Tensor) -> Tensor:
        """The log of the importance weight π/q, over its mean."""
        return (log_p - self.mixture.log_prob(x) - self.log_evidence).nan_to_num(-torch.inf, neginf=-torch.inf)

    def deep_share(self, x: Tensor, log_p: Tensor) -> float:
        """``Undercoverage.deep``, as these draws of the chains have it."""
        return float(_excess_over(self.log_weight(x, log_p), DEEP).mean())

    def search(self, x: Tensor, log_p: Tensor) -> Undercoverage:
        """Look for under-covered regions by walks from these draws and from the components, and measure them."""
        generator, means, count = self.generator, self.mixture.means, self.budget.walks(self.density.rows)
        # By the square of the weight, since the rim of a region has few chains, and evenly within it.
        log_odds = (2 * self.log_weight(x, log_p).clamp(-DEEP, THIN)).log_softmax(0)
        log_odds = log_odds.logaddexp((log_odds + _log_outlyingness(x)).log_softmax(0))  # for half of the walks
        # A component that is too light to have a draw may be the near end of a region that is not.
        means = means[resample(torch.zeros_like(means[:, 0]), count // 4, generator)] if len(means) > 1 else means[:0]
        heights = self.density.explore(means) if len(means) else log_p[:0]
        inside = heights.isfinite()
        rows = resample(log_odds, count - int(inside.sum()), generator)
        return self.walked(torch.cat([x[rows], means[inside]]), torch.cat([log_p[rows], heights[inside]]))

    def walked(self, x: Tensor, log_p: Tensor) -> Undercoverage:
        """Make a walk from each point, and measure the regions that they reach."""
        generator, known = self.generator, len(self.mixture)
        visited = tilted_walks(self.density, self.mixture, x, log_p, self.log_weight, generator)
        if not len(visited):
            return Undercoverage()
        count = min(max(known // 2, self.budget.covering[0]), MOST_COVERING)
        grown = with_births(self.mixture.dense(), visited, torch.zeros_like(visited[:, 0]), count, generator)
        new = grown.select(torch.arange(known, len(grown), device=x.device)).replace(df=None)
        new = fit_em(visited, new, Fit(iterations=3, shrink=True, graphs=self.density.graphs))
        return self.measured(new.replace(df=torch.full_like(new.weights, COVERING_DF)))

    def followed(self, regions: Undercoverage, x: Tensor, log_p: Tensor) -> Undercoverage:
        """Cover ``regions`` and search on from them, until less than an effective draw's mass is found.

        A walk's steps have a known component's shape, so it sees only the near end of a region that is thin and curved.
        """
        last, budget = regions, self.budget
        affordable = budget.room(WALKED) / (CALLS_EACH * budget.walks(self.density.rows)) - 1
        left = min(MOST_SEARCHES - 1, affordable)
        while last.components is not None and last.deep * budget.ess >= 1:
            full = len(self.mixture) + len(regions.components or ()) > budget.mixture_room  # they would be found twice
            if full or left < 1:
                return regions._replace(unfollowed=last.variance_share(x))
            covered = replace(self, mixture=regions.added_to(self.mixture, budget.mixture_room))
            points, values = covered._starts_in(last, regions, len(x) // 2 + 1)
            last = covered.search(torch.cat([x, points]), torch.cat([log_p, values]))
            regions, left = regions.plus(last), left - 1
        return regions

    def _starts_in(self, last: Undercoverage, regions: Undercoverage, count: int) -> tuple[Tensor, Tensor]:
        """Half from the ``last`` regions by mass, and half from the rim of all: walks may leave one end for another."""
        (new, new_log_p, shares), (old, old_log_p, _) = last.deep_draws(), regions.deep_draws()
        on_rim = self.log_weight(old, old_log_p).clamp_max(THIN) + _log_outlyingness(old)
        rows = resample(torch.cat([shares.log().log_softmax(0), on_rim.log_softmax(0)]), count, self.generator)
        return torch.cat([new, old])[rows], torch.cat([new_log_p, old_log_p])[rows]

    def measured(self, components: Mixture) -> Undercoverage:
        """Measure the mass under ``components`` by two rounds of importance sampling, each of which refits them."""
        masses, deep, draws = [], [], []
        size = max(self.budget.population, self.budget.covering[1] * min(len(components), 2 * MOST_COVERING))
        for _ in range(2):
            x = components.sample(size, self.generator)
            log_p = self.density.explore(x)
            ratios = (log_p - components.log_prob(x) - self.log_evidence).nan_to_num(-torch.inf, neginf=-torch.inf)
            ratios, weights = ratios.clamp_max(30).exp(), self.log_weight(x, log_p)
            excess = ratios * _excess_over(weights, THIN)
            masses.append(float(excess.mean()))
            draws.append((components, x, log_p))
            deep.append(ratios * _excess_over(weights, DEEP))
            if max(masses) < SLIGHT or masses[-1] == 0:
                break
            weights, graphs = truncated(excess), self.density.graphs
            fit = Fit(iterations=2, weights=weights, shrink=True, max_df=COVERING_DF, graphs=graphs)
            components = fit_em(x, components, fit)
        mass, shares = sum(masses) / len(masses), torch.cat(deep)
        mean, error = float(shares.mean()), float(shares.std(correction=0)) / math.sqrt(len(shares))
        kept = components.weights * mass > SLIGHT / 4
        whole = 1 + mean  # the deep part is missing from the evidence that the shares are measured against
        chosen = components.select(kept) if mass >= SLIGHT and kept.any() else None
        return Undercoverage(chosen, min(mass / whole, 1.0), mean / whole, error / whole, draws, shares)


def joined(mixture: Mixture, more: Mixture, share: float) -> Mixture:
    """The mixture with ``more`` components of its own family, which get that share of the weight."""
    return concatenate([mixture, more.replace(df=None) if mixture.df is None else more], [1 - share, share])


def _log_outlyingness(x: Tensor) -> Tensor:
    """Favour the points that are furthest out in some coordinate, by a power of their rank.

    A mixture fits its own draws well up to the last of them, so no weight shows where a ridge goes on beyond those.
    """
    scores = ((x - x.mean(0)) / x.std(0, correction=0)).nan_to_num(0.0).abs().amax(1)
    return -1.5 * (scores.argsort(descending=True, stable=True).argsort() + 8).to(x).log()


def _excess_over(log_weights: Tensor, level: float) -> Tensor:
    """The share of the density at each point that is in excess of a weight of exp(``level``)."""
    return -(level - log_weights).clamp_max(0).expm1()
