"""Weighing what the climbs and the tempering found together, and deciding whether to look again."""

from dataclasses import dataclass

import torch

from ...mixtures.grouping import sum_by
from ...support.trees import portable
from ..context import Context
from ..found import Found, joined
from ..stage import Outcome, Population, Stage
from ..weigh import weigh
from .seams import with_seams_moved
from .tempering import Particles, components

MAX_ROUNDS = 3
UNCONFIRMED = 0.03  # the mass that may lie in modes which only one search has found


@portable
@dataclass(frozen=True)
class Join(Stage):
    name, title = "join", "weighing"

    found: Found | None
    rounds: int  # of exploration, finished
    particles: Particles
    again: bool = False  # once finished: another round is called for

    def step(self, context: Context, population: Population) -> Outcome:
        found = self.found
        for mixture in context.group.gather(components(context, self.particles)):
            found = joined(found, mixture, torch.ones_like(mixture.weights)[:, None])
        assert found is not None
        unconfirmed, rounds = 0.0, self.rounds + 1
        if (weighed := weigh(context, found)) is not None:
            population, found = with_seams_moved(context, population, weighed)
            modes = context.modes_of(found.mixture)
            witnesses = (sum_by(modes, found.hits) > 0).sum(1)
            unconfirmed = float(sum_by(modes, found.mixture.weights)[witnesses < 2].sum())
        again = unconfirmed >= UNCONFIRMED and rounds < MAX_ROUNDS and not context.hurry
        if unconfirmed >= UNCONFIRMED and not again:
            population = population.doubting(
                f"Independent searches disagree: {unconfirmed:.0%} of the mass is in modes that only one of them "
                f"found, so others may have been missed. Raise exploration (now {context.effort:g}), or give an init "
                "that covers them."
            )
        return Outcome(population, Join(found, rounds, self.particles, again), True, {})
