"""The few warm-up chains that move by gradients, in a group for each mode."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ...kernels.leapfrog import DIVERGENT, GradientPoints, Phase, leapfrog, select
from ...mixtures.low_rank import LowRank
from ...support import devices
from ...support.randomness import normal, uniform
from ...support.trees import portable
from ...targets.density import Density

# On a CPU a call's overhead is worth about this many rows of a Pyro model. A GPU takes more at no cost.
CPU_CHAINS, GPU_CHAINS, LEAST_EACH = 64, 256, 16
MIXING = 0.75  # the correlation across a trajectory below which chains mix. Two modes 3.5 sd apart give as much
APART = 1.75  # the gap between two groups' means, over the sum of their sds: 3.5 sd for equal ones


@portable
@dataclass(frozen=True)
class Groups:
    """K groups of n chains, one after the other. Each group's metric is its own component of ``fit``."""

    x: Tensor  # [K · n, dim]
    log_p: Tensor
    gradient: Tensor
    fit: LowRank
    finds: Tensor  # [K] the searches that arrived at each group's mode
    steps: Tensor | None = None  # [K · n] each chain's own step size, in initial adaptation

    @classmethod
    def at(cls, density: Density, x: Tensor, fit: LowRank, finds: Tensor) -> "Groups":
        return cls(x, *density.with_gradient(x), fit, finds)

    @property
    def points(self) -> GradientPoints:
        return GradientPoints(self.x, self.log_p, self.gradient)

    @property
    def labels(self) -> Tensor:
        """The group of each chain."""
        return torch.arange(len(self.x), device=self.x.device) // (len(self.x) // len(self.fit))

    @property
    def broken(self) -> Tensor:
        """The chains whose log-density or gradient is not finite."""
        return ~(self.log_p.isfinite() & self.gradient.isfinite().all(1))

    def by_group(self, values: Tensor, axis: int = 0) -> Tensor:
        """Split the axis of chains into ``[K, n]``."""
        return values.unflatten(axis, (len(self.fit), -1))

    def moved(self, points: GradientPoints) -> "Groups":
        return replace(self, x=points.x, log_p=points.log_p, gradient=points.gradient)

    def copied(self, rows: Tensor) -> "Groups":
        points = GradientPoints(*(field.index_select(0, rows) for field in self.points))
        return replace(self.moved(points), steps=None if self.steps is None else self.steps[rows])

    def without(self, strays: Tensor, generator: Generator) -> "Groups":
        """Replace each of the ``strays`` by a copy of a sound chain of its group, if there is one."""
        strays = self.by_group(strays)
        own = self.by_group(torch.arange(len(self.x), device=self.x.device))
        order = (strays + uniform(strays.shape, self.x, generator)).argsort(1)
        turn = strays.cumsum(1) % (~strays).sum(1, keepdim=True).clamp_min(1)
        donors = own.gather(1, order.gather(1, turn))
        return self.copied(donors.where(strays & ~strays.all(1, keepdim=True), own).flatten())

    def trajectory(self, density: Density, steps: Tensor, count: int, generator: Generator) -> tuple["Groups", Tensor]:
        """A transition of plain HMC, by ``count`` steps of these sizes. Also returns each chain's acceptance."""
        labels = self.labels
        start = Phase(self.points, self.fit.colour(labels, normal(self.x.shape, self.x, generator)))
        path = leapfrog(density.value_and_gradient, start, partial(self.fit.spread, labels), (steps / 2, steps), count)
        acceptance = (-path.errors[-1]).clamp_max(0).exp().where(path.errors.abs().amax(0) < DIVERGENT, 0.0)
        accepted = uniform(acceptance.shape, acceptance, generator) < acceptance
        return self.moved(select(accepted, path.end.points, self.points)), acceptance

    def steepness(self, fit: LowRank) -> Tensor:
        """The length of each chain's gradient under that metric: about 1 for a draw of a Gaussian that fits."""
        return (vecdot(self.gradient, fit.spread(self.labels, self.gradient)) / fit.dim).sqrt()


def chains_each(device: torch.device, groups: int) -> int:
    return max((GPU_CHAINS if devices.is_accelerator(device) else CPU_CHAINS) // groups, LEAST_EACH)


def first_alike(x: Tensor, log_p: Tensor) -> Tensor:
    """For each group's ``[K, n, dim]`` draws, the first group whose draws are of the same distribution.

    Two differ if their means are far apart in a coordinate, in the log-density, or along the line between them.
    """
    sd, mean = torch.std_mean(torch.cat([x, log_p[..., None]], 2), 1)
    widths = sd[:, None] + sd
    gaps = ((mean[:, None] - mean).abs() / widths).nan_to_num(0.0).amax(2)
    # The line is drawn through half of the chains, and the gap measured on the others, or noise alone would open one.
    first, second = x.tensor_split(2, 1)
    lines = ((first.mean(1)[:, None] - first.mean(1)) / widths[..., :-1].square()).nan_to_num(0.0)
    sd, mean = torch.std_mean(lines @ second.mT, 2)
    gaps = gaps.maximum(((mean + mean.T) / (sd + sd.T)).nan_to_num(0.0))
    return (gaps < APART).fill_diagonal_(True).long().argmax(1)
