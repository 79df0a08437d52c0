"""Step sizes that adapt within a trajectory, after WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025).

A trajectory is made of segments. Each is integrated at the coarsest level at which its energy stays within a range:
level k takes 3ᵏ times the steps, at 3⁻ᵏ of the size. The range is the same backwards, so the segment is reversible if
every coarser level fails from its end too, which is checked. A tick is one segment's steps at level 0, so a chain
that refines takes more ticks, and no other waits for it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .leapfrog import DIVERGENT, Path, Phase, select

REFINEMENT, FINEST = 3, 4  # the factor between two levels, and the last level
STABLE = 3.0  # the range of the energy over a segment. The last level allows anything short of a divergence.
MOST_TICKS = 2 * sum(REFINEMENT**level for level in range(FINEST + 1))  # for a segment


class Attempt(NamedTuple):
    """Each chain's integration of its present segment, at one level."""

    start: Phase
    now: Phase
    level: Tensor
    ticks: Tensor  # made so far
    stable_level: Tensor  # while the coarser levels are checked from the end, the one that led there; or else 0
    energy: Tensor  # [n, 3] less that at the start: now, the lowest and the highest

    @classmethod
    def at(cls, start: Phase) -> "Attempt":
        none = torch.zeros_like(start.points.log_p, dtype=torch.long)
        return cls(start, start, none, none, none, start.velocity.new_zeros(len(none), 3))

    @property
    def refining(self) -> Tensor:
        return (self.level + self.stable_level) > 0


class Progress(NamedTuple):
    """What a tick did for each chain's trajectory."""

    error: Tensor  # what it added to the energy
    finished: Tensor  # a segment, whose end is the next attempt's start
    rejected: Tensor  # it left the support, is not reversible, or diverged
    diverged: Tensor
    outside: Tensor  # it left the support


def continued(attempt: Attempt, path: Path, reads: bool) -> tuple[Attempt, Progress]:
    """Take in a tick's leapfrog steps from ``attempt.now``. See ``select`` for ``reads``."""
    start, _, level, ticks, stable_level, energy = attempt
    errors, last = path.errors + energy[:, 0], level == FINEST
    low, high = errors.cummin(0).values.minimum(energy[:, 1]), errors.cummax(0).values.maximum(energy[:, 2])
    within = high - low < torch.where(last, DIVERGENT, STABLE)
    failed = ~within[-1]
    if reads and not (failed | attempt.refining).any():
        return Attempt.at(path.end), Progress(errors[-1], ~failed, failed, failed, failed)

    # Leaving the support is a plain rejection: a wall hides no mass, as a place that is too stiff does.
    log_p = path.log_p.gather(0, within.sum(0, keepdim=True).clamp_max(len(within) - 1))[0]
    outside, checking = failed & ~(log_p > -torch.inf), stable_level > 0
    unstable, through = failed & ~outside, ~failed & (ticks + 1 == REFINEMENT**level)
    diverged = (unstable & last) | (failed & log_p.isnan())
    arrived, confirmed = through & ~checking, unstable & (level + 1 == stable_level)
    to_check = arrived & (level > 0)

    start = select(arrived, path.end, start, reads)
    start = start._replace(velocity=start.velocity * (1 - 2 * (to_check | confirmed))[:, None])
    again = failed | through
    attempt = Attempt(
        start,
        select(again, start, path.end, reads),
        (level + unstable).masked_fill(through | confirmed, 0),
        (ticks + 1).masked_fill(again, 0),
        level.where(arrived, stable_level.masked_fill(confirmed, 0)),
        torch.stack([errors[-1], low[-1], high[-1]], 1).masked_fill(again[:, None], 0.0),
    )
    finished, rejected = (arrived & ~to_check) | confirmed, outside | diverged | (through & checking)
    return attempt, Progress(errors[-1].where(arrived, 0.0), finished, rejected, diverged, outside)
