"""A fundamental domain of a symmetry: the points that match a reference better than their relabellings do.

The match is made level by level through the group's chain. For a mixture, the tightest slot of the reference takes the
component that is likeliest to be its own, as against being one of the rest; the next slot then chooses among those
left. No later choice alters an earlier score, so all but a null set of points have just one image in the fundamental
domain. That holds whatever the reference is, and wherever copies touch: a poor one only makes the fundamental domain
harder to fit.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from ..support.trees import portable
from .chart import Chart, acted, followed
from .group import Group, orbits, whole

NUDGE = 0.1  # sds by which the reference is moved, so that no two slots are the same and every point ties
ALIKE = 1.0  # a choice that scores this near the best leaves the reference within its own mode


@portable
@dataclass(frozen=True)
class FundamentalDomain:
    """One copy of a symmetric space, with the group that takes it to the others."""

    chart: Chart
    generators: Tensor  # [m, size]; elements are given by their first halves
    choices: Tensor  # [all levels' choices, size]
    counts: list[int]  # of each level's choices
    origin: Tensor  # [size] a point that no element moves, about which squares keep their precision
    scores: Tensor  # [2 size, all levels' choices] of [y, y²] about the origin, over staying put

    @classmethod
    def around(cls, chart: Chart, generators: Tensor, mean: Tensor, sd: Tensor) -> "FundamentalDomain":
        """The domain about a reference of this ``[size]`` mean and sd in y."""
        size, elements = chart.size, whole(generators.cpu().numpy())
        mean_, sd_ = (each.cpu().double().numpy() for each in (mean, sd.clamp_min(1e-12 * mean.abs().max() + 1e-100)))
        origin, variance = _pooled(mean_, sd_, orbits(elements, np.arange(2 * size)))
        # Irrational steps, so that the fundamental domain needs no random numbers.
        mean_ = mean_ - origin + NUDGE * sd_ * (np.arange(1, size + 1) ** 2 * math.sqrt(2) % 2 - 1)
        levels = Group(elements, size, np.argsort(sd_**2 / variance, kind="stable").tolist()).levels
        labels = np.arange(2 * size)
        scores: list[np.ndarray] = []
        for level in reversed(levels):
            centre, variance = _pooled(mean_, sd_, labels)  # over what the later levels may still exchange
            sources, signs, rows = level[:, :size] % size, 1 - 2 * (level[:, :size] >= size), np.zeros(level.shape)
            np.put_along_axis(rows, sources, signs * centre / variance, 1)
            np.put_along_axis(rows, size + sources, np.broadcast_to(-0.5 / variance, sources.shape), 1)
            scores.insert(0, rows - rows[0])
            labels = orbits(level, labels)
        choices = generators.new_tensor(np.concatenate(levels)[:, :size])
        weights = mean.new_tensor(np.concatenate(scores).T).contiguous()
        return cls(chart, generators, choices, [len(level) for level in levels], mean.new_tensor(origin), weights)

    @property
    def order(self) -> int:
        return math.prod(self.counts)

    @cached_property
    def moves(self) -> Tensor:
        """``[size]``: the entries of y that some element changes."""
        return (self.generators != torch.arange(self.chart.size, device=self.origin.device)).any(0)

    def outside(self, z: Tensor) -> Tensor:
        """Whether each of ``[n, dim]`` points lies outside the domain. No host read."""
        return (self._features(self.chart.to_y(z.detach())) @ self.scores).amax(1) > 0

    def canonical_elements(self, y: Tensor) -> Tensor:
        """The group element that takes each point of y into the domain, ``[n, size]``."""
        elements = self.choices[0].expand(len(y), -1)
        for choices, scores in zip(self.choices.split(self.counts), self.scores.split(self.counts, 1), strict=True):
            best = choices.index_select(0, (self._features(y) @ scores).nan_to_num(0.0).argmax(1))
            y, elements = acted(y, best), followed(elements, best)
        return elements

    def into_domain(self, z: Tensor, all_rows: bool = False) -> Tensor:
        """``[n, dim]``: each point's image in the fundamental domain. Working on ``all_rows`` saves a host read."""
        if all_rows:
            return self.chart.moved(z, self.canonical_elements(self.chart.to_y(z))).where(self.outside(z)[:, None], z)
        if not len(rows := self.outside(z).nonzero()[:, 0]):
            return z
        return z.index_copy(0, rows, self.chart.moved(z[rows], self.canonical_elements(self.chart.to_y(z[rows]))))

    def pick(self, count: int, generator: Generator) -> Tensor:
        """Draw ``count`` elements evenly from the group, as ``[levels, count]`` choices."""
        return torch.stack(
            [torch.randint(n, (count,), generator=generator, device=generator.device) for n in self.counts]
        )

    def elements(self, picks: Tensor) -> Tensor:
        """The ``[n, size]`` group elements that ``[levels, n]`` choices make."""
        elements = self.choices[0].expand(picks.shape[1], -1)
        for choices, picked in zip(self.choices.split(self.counts), picks, strict=True):
            elements = followed(elements, choices.index_select(0, picked))
        return elements

    def numbers(self, picks: Tensor) -> Tensor:
        """The places in ``everything`` of the elements that ``[levels, n]`` choices make."""
        strides = [math.prod(self.counts[level + 1 :]) for level in range(len(self.counts))]
        return (picks * picks.new_tensor(strides)[:, None]).sum(0)

    def everything(self) -> Tensor:
        """All elements of a small group, ``[order, size]``."""
        lines = [torch.arange(count, device=self.origin.device) for count in self.counts]
        return self.elements(torch.cartesian_prod(*lines).reshape(self.order, -1).T)

    def overlap(self, mean: Tensor) -> int:
        """About how many elements leave the reference, at ``[size]`` mean, within its own mode."""
        scores = (self._features(mean[None]) @ self.scores)[0]
        return math.prod(int((level > level.max() - ALIKE).sum()) for level in scores.split(self.counts))

    def refines(self, other: "FundamentalDomain") -> bool:
        """Whether this group is larger than the other, and holds all of it."""
        group = Group(whole(self.generators.cpu().numpy()), self.chart.size)
        return self.order > other.order and all(each in group for each in whole(other.generators.cpu().numpy()))

    def to(self, like: Tensor) -> "FundamentalDomain":
        chart, device = self.chart, like.device
        chart = Chart(
            chart.dim, [each.to(device) for each in chart.simplexes], chart.angles.to(device), chart.period.to(like)
        )
        generators, choices = self.generators.to(device), self.choices.to(device)
        return FundamentalDomain(chart, generators, choices, self.counts, self.origin.to(like), self.scores.to(like))

    def _features(self, y: Tensor) -> Tensor:
        y = y - self.origin
        return torch.cat([y, y.square()], 1)


def in_usual_order(generators: Tensor, y: Tensor) -> Tensor:
    """``[size]``: the element that puts a point's free signs positive and its parts in ascending order."""
    size, values = len(y), torch.cat([y, -y]).cpu().numpy()
    group = Group(whole(generators.cpu().numpy()), size)
    element = group.identity
    for pivot, level in zip(group.pivots, group.levels, strict=True):
        options = values[element[level[:, pivot]]]
        if pivot + size in level[:, pivot]:
            options = np.where(options >= 0, options, np.inf)
        element = element[level[options.argmin()]]
    return generators.new_tensor(element[:size])


def _pooled(mean: np.ndarray, sd: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each entry, over its orbit."""
    values, counts = np.concatenate([mean, -mean]), np.bincount(labels)[labels]
    centre = np.bincount(labels, values)[labels] / counts
    centre = (centre[: len(mean)] - centre[len(mean) :]) / 2  # exactly 0 where a sign is free
    squares = (values - np.concatenate([centre, -centre])) ** 2 + np.tile(sd**2, 2)
    return centre, (np.bincount(labels, squares)[labels] / counts)[: len(mean)]
