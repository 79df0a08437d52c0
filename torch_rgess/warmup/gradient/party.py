"""The few chains of a warm-up by gradients.

They run on the first rank and live in the stage. The run's own population is untouched until they succeed, so the
other warm-up can take over at any point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ...kernels.leapfrog import GradientPoints, Trajectory, leapfrog
from ...mixtures.low_rank import LowRank
from ...support import devices
from ...support.randomness import normal, uniform
from ...support.ranks import ALONE
from ...support.trees import portable
from ..context import Context

Answer = TypeVar("Answer")

# On a CPU a call's overhead is worth about this many rows of a Pyro model. A GPU takes more at no cost.
CPU_CHAINS, GPU_CHAINS = 64, 256
LEAST_EACH = 16


@portable
@dataclass(frozen=True)
class Party:
    """K groups of n chains, one after the other. Each group moves under its own component of ``fit``."""

    x: Tensor  # [K · n, dim]
    log_p: Tensor
    gradient: Tensor
    fit: LowRank
    finds: Tensor  # [K] the searches that arrived at each group's mode
    centring: Tensor | None  # of all these coordinates
    searches: int = 0  # that the lookout made
    crowded: bool = False  # it found more maxima than there are groups

    @classmethod
    def at(cls, context: Context, x: Tensor, fit: LowRank, finds: Tensor) -> "Party":
        return cls(x, *context.density.with_gradient(x), fit, finds, context.density.target.centring)

    @property
    def places(self) -> GradientPoints:
        return GradientPoints(self.x, self.log_p, self.gradient)

    @property
    def groups(self) -> Tensor:
        """``[K · n]``: the group of each chain."""
        return torch.arange(len(self.x), device=self.x.device) // (len(self.x) // len(self.fit))

    def by_group(self, values: Tensor, axis: int = 0) -> Tensor:
        """With the axis of chains split into ``[K, n]``."""
        return values.unflatten(axis, (len(self.fit), -1))

    def moved(self, places: GradientPoints) -> "Party":
        return replace(self, x=places.x, log_p=places.log_p, gradient=places.gradient)

    def copied(self, rows: Tensor) -> "Party":
        return self.moved(GradientPoints(*(field.index_select(0, rows) for field in self.places)))

    def trajectory(self, context: Context, steps: tuple[Tensor, Tensor], leapfrog_steps: int) -> Trajectory:
        groups = self.groups
        velocity = self.fit.colour(groups, normal(self.x.shape, self.x, context.generator))
        spread: Callable[[Tensor], Tensor] = lambda force: self.fit.spread(groups, force)  # noqa: E731
        return leapfrog(
            context.density.value_and_gradient, self.places, velocity, spread, steps, leapfrog_steps, context.generator
        )

    def donors(self, context: Context, strays: Tensor) -> Tensor:
        """``[K · n]`` rows: a chain's own, or for one of the ``strays`` a sound chain of its group, if there is one."""
        strays = self.by_group(strays)
        own = self.by_group(torch.arange(len(self.x), device=self.x.device))
        order = (strays + uniform(strays.shape, self.x, context.generator)).argsort(1)
        turn = strays.cumsum(1) % (~strays).sum(1, keepdim=True).clamp_min(1)
        return own.gather(1, order.gather(1, turn)).where(strays & ~strays.all(1, keepdim=True), own).flatten()


def chains_each(context: Context, groups: int) -> int:
    total = CPU_CHAINS if not devices.is_accelerator(context.density.target.device) else GPU_CHAINS
    return max(total // groups, LEAST_EACH)


def alone(context: Context, centring: Tensor | None, work: Callable[[Context], Answer]) -> Answer:
    """What ``work`` returns on the first rank, in the coordinates of ``centring``."""
    target = context.density.target
    before = target.centring
    target.recentre(centring)
    try:
        return context.group.decide(lambda: work(replace(context, group=ALONE)))
    finally:
        target.recentre(before)
