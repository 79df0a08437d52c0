"""Between the two warm-ups: from the party to the full search, and from a mixture that is not enough to a party."""

from dataclasses import dataclass

import torch

from ...mixtures.low_rank import LowRank
from ...mixtures.mixture import Mixture
from ...support.randomness import uniform
from ...support.trees import portable
from ..context import Context
from ..stage import Outcome, Population, Stage
from .party import Party, alone, chains_each
from .recentring import with_centring


@portable
@dataclass(frozen=True)
class Recentre(Stage):
    """The full search goes on in the coordinates that the party has learned."""

    name, title = "recentre", "roaming"

    party: Party

    def step(self, context: Context, population: Population) -> Outcome:
        return Outcome(with_centring(context, population, self.party), self, True, {})


def party_for(context: Context, population: Population, groups: Mixture) -> Party:
    """A group for each component. Those that overlap soon merge."""

    def gathered(context: Context) -> Party:
        mixture, x = groups.select(groups.weights.argsort(descending=True, stable=True)), population.x
        own = mixture.assign(x) == torch.arange(len(mixture), device=x.device)[:, None]
        each = chains_each(context, len(mixture))
        order = (own + uniform(own.shape, x, context.generator)).argsort(1, descending=True)
        rows = order.gather(1, torch.arange(each, device=x.device) % own.sum(1, keepdim=True).clamp_min(1))
        starts = x[rows].where(own.any(1)[:, None, None], mixture.means[:, None])
        fit = LowRank.diagonal(mixture.means, mixture.factors.norm(dim=2))
        return Party.at(context, starts.flatten(0, 1), fit, torch.ones_like(rows[:, 0]))

    return alone(context, population.tuning.centring, gathered)
