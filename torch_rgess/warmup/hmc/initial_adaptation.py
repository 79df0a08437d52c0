"""HMC from wherever chains start to the typical set. On the way there, each needs a step size of its own."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...kernels.leapfrog import GradientPoints, jitter
from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank
from ...targets.density import Density
from .groups import Groups

TRAJECTORIES, LEAPFROG_STEPS = 6, 5  # in a round, and in a trajectory
ACCEPTANCE, GROWTH, RETREAT = 0.6, 1.5, 0.2  # a step grows by exp(GROWTH · its excess acceptance), or retreats if lost
SHORTEST_STEP, FIRST_STEP, LONGEST_STEP = 1e-30, 0.3, 0.9
CALM, MAX_ROUNDS = 2, 40
# The chains have arrived when their log-density has stopped rising, by this many of its sds in a round, and no
# gradient points one way for most of them: its mean is under this share of its size.
RISE, PULL = 0.6, 0.5
STRAY = 8.0  # sds of the log-density below the group's median
TRIMMED = 0.1  # of the moves, at each end of their curvature


def in_typical_set(groups: Groups, density: Density, generator: Generator) -> Groups:
    """Run rounds until every group has arrived."""
    calm = torch.zeros_like(groups.finds)
    for _ in range(MAX_ROUNDS):
        groups, calm = initial_round(groups, calm, density, generator)
        if (calm >= CALM).all():
            break
    return groups


def initial_round(groups: Groups, calm: Tensor, density: Density, generator: Generator) -> tuple[Groups, Tensor]:
    """Run some trajectories, refit the metric and replace strays. ``calm`` counts a group's rounds since arriving."""
    groups, (x, log_p, gradient) = trajectories(groups, density, generator)
    assert groups.steps is not None
    fit = _refitted(groups, x.diff(dim=0), gradient.diff(dim=0), generator)
    # Steps that suit the new metric, judged by the gradient's length under each.
    steps = groups.steps * (groups.steepness(groups.fit) / groups.steepness(fit)).nan_to_num(1.0, 1.0)

    sd = log_density_sd(fit.dim)
    rise = groups.by_group(log_p[-1] - log_p[0]).quantile(0.5, 1).abs()
    pulls = groups.by_group(gradient[1:], 1).sign().mean((0, 2)).abs().amax(1)
    chance = max((32 * len(fit) / len(groups.x)) ** 0.5, 1.0)  # a group of under 32 gets wider limits
    calm = (calm + 1) * (((rise < RISE * chance * sd) & (pulls < PULL * chance)) | (calm >= CALM))
    low, middle = groups.by_group(groups.log_p).quantile(steps.new_tensor([0.25, 0.5]), 1)[:, groups.labels]
    usual = groups.by_group(steps).quantile(0.5, 1)[groups.labels]
    strays = (groups.log_p < middle - STRAY * (middle - low).clamp_min(sd)) | (steps < usual / 100)
    return replace(groups, fit=fit, steps=steps).without(strays, generator), calm


def trajectories(
    groups: Groups, density: Density, generator: Generator, count: int = LEAPFROG_STEPS
) -> tuple[Groups, GradientPoints]:
    """A round's trajectories, with each chain's step size adapting. Also returns the path, ``[draws, chains, ...]``."""
    steps, path = groups.steps, [groups.points]
    if steps is None:
        steps = (FIRST_STEP / groups.steepness(groups.fit).clamp_min(1)).nan_to_num(0.0)
    for _ in range(TRAJECTORIES):
        steps = steps.clamp(SHORTEST_STEP, LONGEST_STEP)
        groups, acceptance = groups.trajectory(density, steps * jitter(len(steps), steps, generator), count, generator)
        steps = steps * (GROWTH * (acceptance - ACCEPTANCE)).exp().where(acceptance > 0, RETREAT)
        path.append(groups.points)
    return replace(groups, steps=steps.clamp_max(LONGEST_STEP)), GradientPoints(
        *map(torch.stack, zip(*path, strict=True))
    )


def log_density_sd(dim: int) -> float:
    """The sd of the log-density over a Gaussian's draws."""
    return max(dim / 2, 4) ** 0.5


def _refitted(groups: Groups, moves: Tensor, changes: Tensor, generator: Generator) -> LowRank:
    """Fit to ``[draws, chains, dim]`` moves and the gradient's changes, which show the curvature anywhere."""
    moves, changes = (groups.by_group(each.transpose(0, 1)).flatten(1, 2) for each in (moves, changes))
    scales = groups.fit.scales[:, None]
    lengths, pulls = (moves / scales).norm(dim=2), (changes * scales).norm(dim=2)
    curvature = (pulls / lengths).where((pulls > 0) & pulls.isfinite(), torch.nan)
    low, high = curvature.nanquantile(curvature.new_tensor([TRIMMED, 1 - TRIMMED]), 1, keepdim=True)
    kept = ((low <= curvature) & (curvature <= high))[..., None]
    sizes = (lengths * pulls).sqrt()[..., None]
    before = groups.fit.replace(means=groups.by_group(groups.x).quantile(0.5, 1))
    return fit_fisher((moves / sizes).where(kept, 0.0), (changes / sizes).where(kept, 0.0), before, generator)
