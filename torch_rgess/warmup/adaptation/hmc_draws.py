"""A round's draws by split HMC, with the step sizes adapting, and what they say of each group's Gaussian."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...kernels.hmc_schedule import blank_tape, next_slots
from ...kernels.leapfrog import GradientPoints
from ...kernels.split_hmc import SplitHMC
from ...mixtures.low_rank import own_rows
from ...support.trees import portable
from ...targets.density import Density
from ..hmc.groups import Groups
from ..moves import reads_freely

ACCEPTANCE = 0.8  # of trajectories
REFINING = 0.5  # the acceptance that it is worth to spend no time on finer steps
GAIN = 0.8  # the change in the log step size in a draw, for each unit by which its acceptance is off
# A round ends when this share of the chains has its draws, or after this many times the ticks that unrefined ones take.
FINISHED, PATIENCE = 0.75, 3
BISECTIONS = 40


class WithinGroups(SplitHMC):
    """The gradient move with each chain kept to its group's Gaussian, for trajectories and for jumps."""

    def __init__(self, groups: Groups, step_sizes: Tensor, leapfrog_steps: int, density: Density) -> None:
        super().__init__(groups.fit, step_sizes, leapfrog_steps, reads_freely(density))
        self.labels = groups.labels

    def regions(self, points: GradientPoints, generator: Generator | None) -> tuple[Tensor, Tensor]:
        return self.labels, torch.ones_like(points.log_p)

    def offer_regions(self, count: int, generator: Generator) -> Tensor:
        return self.labels.repeat(count // len(self.labels))

    def log_r(self, points: GradientPoints, region: Tensor) -> Tensor:
        log_q = self.mixture.log_components(self.mixture.distances(points.x))
        return points.log_p - own_rows(log_q[..., None], region)[:, 0]

    def _tilt(self, region: Tensor, scale: Tensor) -> None:
        return None


@portable
@dataclass(frozen=True)
class Statistics:
    """Of one round. Tensors are ``[K]``."""

    log_masses: Tensor
    most_log_masses: Tensor  # upper bounds on them
    divergent: Tensor  # the share of the trajectories
    outside: Tensor  # the share that left the support
    levels: Tensor  # the mean log-density
    acceptance: float  # of jumps within a mode
    least_acceptance: float  # the same, from the draw where a Gaussian is thinnest
    correlation: float  # of the slowest coordinate, across an accepted trajectory
    midway_correlation: float  # the same across the first half of its segments
    autocorrelation: float  # the same from one draw to the next, rejections and jumps included
    largest_log_r: float


class HMCDraws(NamedTuple):
    """Each is ``[K, n, draws, ...]``."""

    x: Tensor
    log_p: Tensor
    gradient: Tensor
    moves: Tensor  # [2, K, dim] the squared step of each accepted trajectory and of its first half, summed
    accepted: Tensor
    diverged: Tensor
    outside: Tensor  # [K, n] the trajectories that left the support
    log_r: Tensor  # π over the group's own Gaussian, at the draws
    offer_log_r: Tensor  # and at as many draws from that Gaussian

    def statistics(self) -> Statistics:
        most, x = self.most_log_masses, self.x - self.x.mean((1, 2), keepdim=True)
        log_masses = bridged_masses(self.log_r.flatten(1), self.offer_log_r.flatten(1)).minimum(most)
        variances = x.square().mean((1, 2))
        acceptance, least = (
            (self.offer_log_r - log_r).clamp_max(0).exp().nan_to_num(0.0).mean((1, 2))
            for log_r in (self.log_r, self.log_r.amax((1, 2), keepdim=True))
        )
        steps = *(self.moves / self.accepted.sum((1, 2))[:, None]), x.diff(dim=2).square().mean((1, 2))
        correlations = ((1 - each / variances / 2).nan_to_num(1.0).max() for each in steps)
        numbers = torch.stack([log_masses.softmax(0) @ acceptance, least.min(), *correlations, self.log_r.max()])
        divergent, levels = self.diverged.to(x).mean((1, 2)), self.log_p.mean((1, 2))
        outside = self.outside.mean(1) / x.shape[2]
        return Statistics(log_masses, most, divergent, outside, levels, *numbers.tolist())

    @property
    def most_log_masses(self) -> Tensor:
        """Upper bounds: E_π log R exceeds the log mass by a divergence, however poor the fit. The rest is chance."""
        means = self.log_r.mean(2)
        return means.mean(1) + 3 * means.std(1) / math.sqrt(means.shape[1])


def bridged_masses(draws: Tensor, offers: Tensor) -> Tensor:
    """Log masses from ``[K, n]`` log weights: where Σ σ(log R - log c) of offers is Σ σ(log c - log R) of draws."""
    high = torch.cat([draws, offers], 1).nan_to_num(posinf=-torch.inf).amax(1, keepdim=True) + 1
    low = offers.amax(1, keepdim=True).clamp_min(high - 1e6).minimum(draws.amin(1, keepdim=True)) - 20
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        sides = (torch.nn.functional.logsigmoid(each).logsumexp(1) for each in (offers - middle, middle - draws))
        above = torch.gt(*sides)[:, None]
        low, high = middle.where(above, low), high.where(above, middle)
    return high[:, 0]


def drawn(
    groups: Groups, sizes: Tensor, steps: int, draws: int, density: Density, generator: Generator
) -> tuple[Groups, Tensor, HMCDraws]:
    """Make draws of a trajectory and a jump within the group's mode. The ``[K]`` step ``sizes`` adapt as it goes.

    A chain that is still refining its steps at the end repeats its last draw.
    """
    move, count = WithinGroups(groups, sizes, steps, density), len(groups.x)
    tape, offers = blank_tape(move, density.with_gradient, count, draws, generator)
    chains, slot = move.begin(groups.points, generator), torch.arange(count, device=sizes.device)
    gradient, moves, midway = torch.zeros_like(tape.x), groups.x.new_zeros(2, *groups.x.shape), groups.x
    outside = torch.zeros_like(groups.log_p)
    for ticks in range(1, PATIENCE * draws * move.segments + 1):
        # No step size would spare a chain the finer levels.
        before, refining = chains.origin.x, chains.attempt.level.maximum(chains.attempt.stable_level) == 1
        excess = refining.to(sizes) * (-REFINING / move.segments)
        early = chains.segments < move.segments // 2
        chains, ends = move.tick(density.value_and_gradient, chains, slot, tape, generator)
        midway = chains.attempt.start.points.x.where(early[:, None], midway)
        if ends is not None:
            excess = excess + (ends.acceptance - ACCEPTANCE) * ends.ended
            counts = (ends.x != before).any(1) & (slot < tape.end)
            moves.addcmul_((torch.stack([ends.x, midway]) - before).square(), counts.to(sizes)[:, None])
            outside += ends.outside & (slot < tape.end)
            gradient.index_copy_(0, slot, chains.origin.gradient)
            slot = next_slots(slot, ends.ended, tape, count)
        move.step_sizes = (move.step_sizes * (GAIN * groups.by_group(excess).mean(1)).exp()).clamp_max(math.pi / 2)
        if ticks >= draws * move.segments and (slot >= tape.end).sum() >= FINISHED * count:
            break
    made = torch.arange(draws * count, device=slot.device).view(draws, count) < slot
    last = *chains.origin, move.log_r(chains.origin, move.labels), torch.zeros_like(tape.flags[:count])
    x, log_p, gradient, log_r, flags = (
        groups.by_group(
            field[:-count].unflatten(0, made.shape).where(made if fill.dim() == 1 else made[..., None], fill), 1
        ).movedim(0, 2)
        for field, fill in zip((tape.x, tape.log_p, gradient, tape.log_r, tape.flags), last, strict=True)
    )
    offer_log_r = groups.by_group(offers.log_r.view(draws, count).T)
    moves, outside = groups.by_group(moves, 1).sum(2), groups.by_group(outside)
    result = HMCDraws(x, log_p, gradient, moves, flags[..., 0], flags[..., 1], outside, log_r, offer_log_r)
    return groups.moved(chains.origin), move.step_sizes, result
