"""Mass beside what the mixture covers, where it is too thin: a ridge's end, a tail, the far side of a branch cut.

The exact kernel enters such an under-covered region as seldom as it leaves it, so chains can all agree and still
leave it empty. Tilted walks
are drawn into the under-covered regions instead. Components are fitted to the tilted walks, and importance sampling
from those says how much
mass there is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mixtures.em import fit_em
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.size import with_births
from ..support.randomness import resample
from .context import Context
from .tilted_walks import DEEP, THIN, tilted_walks

SLIGHT = 1e-4  # an under-covered region with less mass gets no component
PATCH_DF = 8.0  # heavy tails, since a patch has seen only a part of its under-covered region
LEAST_PATCHES, MOST_PATCHES, DRAWS_PER_PATCH = 16, 32, 96


class Undercoverage(NamedTuple):
    """Shares of the target's mass, as far as the tilted walks came."""

    patches: Mixture | None = None  # components that cover the under-covered regions
    mass: float = 0.0
    deep: float = 0.0  # the part that is beyond ``DEEP``, where the jumps' proposals seldom fall
    deep_error: float = 0.0  # its standard error
    draws: tuple[Tensor, Tensor, Tensor] | None = None  # this rank's points, log-densities and shares of ``deep``


@dataclass(frozen=True)
class Coverage:
    context: Context
    mixture: Mixture
    log_evidence: Tensor  # of what the mixture covers

    def log_weight(self, x: Tensor, log_p: Tensor) -> Tensor:
        """``[n]``: the log of the importance weight π/q, over its mean."""
        return (log_p - self.mixture.log_prob(x) - self.log_evidence).nan_to_num(-torch.inf, neginf=-torch.inf)

    def deep_share(self, x: Tensor, log_p: Tensor) -> float:
        """``Undercoverage.deep`` as these draws of the chains have it."""
        return self.context.group.mean(excess_over(self.log_weight(x, log_p), DEEP))

    def undercoverage_near(self, x: Tensor, log_p: Tensor) -> Undercoverage:
        patches = self.patches_near(x, log_p)
        return Undercoverage() if patches is None else self.weighed(patches)

    def patches_near(self, x: Tensor, log_p: Tensor, count: int | None = None) -> Mixture | None:
        """Components for the under-covered regions that tilted walks from these points found, if any."""
        context = self.context
        # By the square of the weight, since the rim of an under-covered region has few chains, and evenly within it.
        rows = resample(2 * self.log_weight(x, log_p).clamp(-DEEP, THIN), context.population // 2, context.generator)
        visited = tilted_walks(context, self.mixture, x[rows], log_p[rows], self.log_weight)
        count = count or min(max(len(self.mixture) // 2, LEAST_PATCHES), MOST_PATCHES)
        return None if visited is None else self._patches(visited, count)

    def _patches(self, visited: Tensor, count: int) -> Mixture:
        group, known = self.context.group, len(self.mixture)
        grown = with_births(
            self.mixture.dense(), visited, torch.zeros_like(visited[:, 0]), count, self.context.generator, group
        )
        patches = grown.select(torch.arange(known, len(grown), device=visited.device)).replace(df=None)
        patches = fit_em(visited, patches, Fit(group, iterations=3, shrink=True, graphs=self.context.graphs))
        return group.decide(lambda: patches.replace(df=torch.full_like(patches.weights, PATCH_DF)))

    def weighed(self, patches: Mixture) -> Undercoverage:
        """Two rounds of importance sampling, each of which refits the patches."""
        context, group, masses, deep = self.context, self.context.group, [], []
        points = []
        size = max(context.population, DRAWS_PER_PATCH * len(patches) // group.size)
        for _ in range(2):
            x = patches.sample(size, context.generator)
            log_p = context.density.explore(x)
            ratios = (log_p - patches.log_prob(x) - self.log_evidence).nan_to_num(-torch.inf, neginf=-torch.inf)
            ratios, weights = ratios.clamp_max(30).exp(), self.log_weight(x, log_p)
            excess = ratios * excess_over(weights, THIN)
            masses.append(group.mean(excess))
            points.append((x, log_p))
            deep.append(ratios * excess_over(weights, DEEP))
            if max(masses) < SLIGHT or masses[-1] == 0:
                break
            weights = (excess / masses[-1]).clamp_max(math.sqrt(size * group.size))  # Ionides's cap, for the fit alone
            fit = Fit(group, iterations=2, weights=weights, shrink=True, max_df=PATCH_DF, graphs=context.graphs)
            patches = fit_em(x, patches, fit)
        mass, values = sum(masses) / len(masses), torch.cat(deep)
        mean = group.mean(values)
        error = math.sqrt(group.mean((values - mean).square()) / (len(values) * group.size))
        kept = patches.weights * mass > SLIGHT / 4
        whole = 1 + mean  # the deep part is missing from the evidence that the shares are measured against
        chosen = group.decide(lambda: patches.select(kept) if mass >= SLIGHT and kept.any() else None)
        x, log_p = map(torch.cat, zip(*points, strict=True))
        return Undercoverage(chosen, min(mass / whole, 1.0), mean / whole, error / whole, (x, log_p, values))


def excess_over(log_weights: Tensor, level: float) -> Tensor:
    """The share of the density at each point that is in excess of a weight of exp(``level``)."""
    return -(level - log_weights).clamp_max(0).expm1()
