"""Leapfrog trips in which each chain finds a step of its own, since far from the mass no two need the same."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...kernels.leapfrog import GradientPoints, jitter
from ...mixtures.low_rank import LowRank
from ..context import Context
from .party import Party

TRIPS, LEAPS = 6, 5  # in a round, and in a trip
ACCEPTANCE, GROWTH, RETREAT = 0.6, 1.5, 0.2  # a step grows by e^(GROWTH · (chance - ACCEPTANCE)), or retreats if lost
SHORTEST_STEP, FIRST_STEP, LONGEST_STEP = 1e-30, 0.3, 0.9


def wandered(
    context: Context, party: Party, steps: Tensor | None, leapfrog_steps: int = LEAPS
) -> tuple[Party, Tensor, GradientPoints]:
    """A round: the party and its ``[chains]`` steps after it, and its path, ``[TRIPS + 1, chains, ...]``."""
    if steps is None:
        steps = (FIRST_STEP / steepness(party, party.fit).clamp_min(1)).nan_to_num(0.0)
    path = [party.places]
    for _ in range(TRIPS):
        steps = steps.clamp(SHORTEST_STEP, LONGEST_STEP)
        lengths = steps * jitter(len(steps), steps, context.generator).clamp_min(0.5)
        trajectory = party.trajectory(context, (lengths / 2, lengths), leapfrog_steps)
        steps = steps * (GROWTH * (trajectory.acceptance - ACCEPTANCE)).exp().where(trajectory.acceptance > 0, RETREAT)
        party = party.moved(trajectory.points)
        path.append(trajectory.points)
    return party, steps.clamp_max(LONGEST_STEP), GradientPoints(*map(torch.stack, zip(*path, strict=True)))


def steepness(party: Party, fit: LowRank) -> Tensor:
    """``[chains]``: the gradient's length, which is about 1 for a draw of a Gaussian that fits."""
    return (vecdot(party.gradient, fit.spread(party.groups, party.gradient)) / fit.dim).sqrt()


def level_sd(dim: int) -> float:
    """Of the log-density, over a Gaussian's draws."""
    return max(dim / 2, 4) ** 0.5
