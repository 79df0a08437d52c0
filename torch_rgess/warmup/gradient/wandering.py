"""Leapfrog trips in which each chain finds a step of its own, since far from the mass no two need the same."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...kernels.trajectory import Places, jitter
from ...mixtures.low_rank import LowRank
from ..context import Context
from .party import Party

TRIPS, LEAPS = 6, 5  # in a round, and in a trip
ACCEPTANCE, GROWTH, RETREAT = 0.6, 1.5, 0.2  # a step grows by e^(GROWTH · (chance - ACCEPTANCE)), or retreats if lost
SHORTEST_STEP, FIRST_STEP, LONGEST_STEP = 1e-30, 0.3, 0.9


def wandered(context: Context, party: Party, steps: Tensor | None, leaps: int = LEAPS) -> tuple[Party, Tensor, Places]:
    """A round: the party and its ``[chains]`` steps after it, and its path, ``[TRIPS + 1, chains, ...]``."""
    if steps is None:
        steps = (FIRST_STEP / steepness(party, party.fit).clamp_min(1)).nan_to_num(0.0)
    path = [party.places]
    for _ in range(TRIPS):
        steps = steps.clamp(SHORTEST_STEP, LONGEST_STEP)
        lengths = steps * jitter(len(steps), steps, context.generator).clamp_min(0.5)
        trip = party.trip(context, (lengths / 2, lengths), leaps)
        steps = steps * (GROWTH * (trip.chance - ACCEPTANCE)).exp().where(trip.chance > 0, RETREAT)
        party = party.moved(trip.places)
        path.append(trip.places)
    return party, steps.clamp_max(LONGEST_STEP), Places(*map(torch.stack, zip(*path, strict=True)))


def steepness(party: Party, fit: LowRank) -> Tensor:
    """``[chains]``: the gradient's length, which is about 1 for a draw of a Gaussian that fits."""
    return (vecdot(party.slope, fit.spread(party.groups, party.slope)) / fit.dim).sqrt()


def level_sd(dim: int) -> float:
    """Of the log-density, over a Gaussian's draws."""
    return max(dim / 2, 4) ** 0.5
