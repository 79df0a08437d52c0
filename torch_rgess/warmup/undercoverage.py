"""The search for under-covered regions, where the mixture is far too thin: a ridge's end, a tail, a funnel's neck.

The exact kernel enters such a region as seldom as it leaves it, so chains can all agree and still leave it empty.
Random walks are tilted toward the regions instead. Components are fitted to the walks, and importance sampling from
those says how much mass there is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..mixtures.em import fit_em
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.size import with_births
from ..support.randomness import resample
from ..targets.density import Density
from .budget import Budget
from .tilted_walks import DEEP, THIN, tilted_walks
from .weigh import truncated

RECENT = 4  # draws of each chain, from which the walks start
SLIGHT = 1e-4  # a region with less mass gets no component
OUTLYING, FARTHEST = 3.0, 5.0  # sds. Beyond the last a point counts no more, or a heavy tail would be all the variance
COVERING_DF, MOST_COVERING = 8.0, 32  # heavy tails, since a walk has seen only a part of its region; and components


class Undercoverage(NamedTuple):
    """The under-covered regions that the walks reached. Masses are shares of the target's."""

    components: Mixture | None = None  # that cover them
    mass: float = 0.0
    deep: float = 0.0  # the part that is beyond ``DEEP``, where the jumps' proposals seldom fall
    deep_error: float = 0.0  # its standard error
    draws: Sequence[tuple[Mixture, Tensor, Tensor]] = ()  # each round's proposal, points and log-densities
    shares: Tensor | None = None  # those points' parts of ``deep``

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
        """Look for under-covered regions by walks from these points, and measure them."""
        generator, known = self.generator, len(self.mixture)
        # By the square of the weight, since the rim of a region has few chains, and evenly within it.
        log_odds = (2 * self.log_weight(x, log_p).clamp(-DEEP, THIN)).log_softmax(0)
        log_odds = log_odds.logaddexp((log_odds + _log_outlyingness(x)).log_softmax(0))  # for half of the walks
        rows = resample(log_odds, self.budget.population // 2, generator)
        visited = tilted_walks(self.density, self.mixture, x[rows], log_p[rows], self.log_weight, generator)
        if not len(visited):
            return Undercoverage()
        count = min(max(known // 2, self.budget.covering[0]), MOST_COVERING)
        grown = with_births(self.mixture.dense(), visited, torch.zeros_like(visited[:, 0]), count, generator)
        new = grown.select(torch.arange(known, len(grown), device=x.device)).replace(df=None)
        new = fit_em(visited, new, Fit(iterations=3, shrink=True, graphs=self.density.graphs))
        return self.measured(new.replace(df=torch.full_like(new.weights, COVERING_DF)))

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


def _log_outlyingness(x: Tensor) -> Tensor:
    """Favour the points that are furthest out in some coordinate, by a power of their rank.

    A mixture fits its own draws well up to the last of them, so no weight shows where a ridge goes on beyond those.
    """
    scores = ((x - x.mean(0)) / x.std(0, correction=0)).nan_to_num(0.0).abs().amax(1)
    return -1.5 * (scores.argsort(descending=True, stable=True).argsort() + 8).to(x).log()


def _excess_over(log_weights: Tensor, level: float) -> Tensor:
    """The share of the density at each point that is in excess of a weight of exp(``level``)."""
    return -(level - log_weights).clamp_max(0).expm1()
