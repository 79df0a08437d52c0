"""Jumps for a mixture that fits too poorly to propose from: Hamiltonian annealing carries its draws to the target.

The force passes from the region's Gaussian to the target over the leapfrog steps, and the velocity is drawn anew after
each leg (Geffner and Domke 2021). The whole path has a density, so the jump is an independence sampler.
The weight of a chain's own point comes from a path run backwards.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..mixtures.low_rank import own_rows
from ..mixtures.mixture import Mixture
from ..support.graphs.cache import Graphs
from ..support.randomness import normal, uniform
from .leapfrog import GradientPoints, ValueAndGradient, jitter, select
from .split_hmc import SplitHMC, turns

LEG = 4  # trajectories between two fresh velocities. A shorter leg is too sudden, and a longer one keeps its energy
FINER = 0.55  # of the tuned step size, since a path cannot refine its steps, and their error is in its weight


class PathPoint(NamedTuple):
    points: GradientPoints
    velocity: Tensor
    beta: Tensor  # the target's share of the force
    work: Tensor  # what the kicks have added to the kinetic energy; NaN once the path has left the support


def annealed_jump(
    move: SplitHMC, target: ValueAndGradient, points: GradientPoints, steps: int, generator: Generator, graphs: Graphs
) -> tuple[GradientPoints, Tensor, Tensor]:
    """Try a jump of each chain. Returns the points, which chains jumped, and ``[2, n]`` log weights.

    The weights, of the chains' points before it and of the proposals, take the place of log R in bridge sampling.
    """
    mixture, count = move.mixture, len(points.x)
    region = torch.cat([move.regions(points, generator)[0], move.offer_regions(count, generator)])
    y = mixture.draw(region[count:], generator)[0]
    start = GradientPoints(*map(torch.cat, zip(points, (y, *target(y)), strict=True)))
    forwards = torch.arange(2 * count, device=y.device) >= count
    beta = (~forwards).to(y)
    kick, drift = turns(FINER * move.step_sizes.index_select(0, region) * jitter(2 * count, y, generator))
    legs = max(round(steps / (LEG * move.segments * move.steps)), 1)
    state, change = PathPoint(start, start.x, beta, 0 * start.log_p), (1 - 2 * beta) / (steps // legs * legs)
    for _ in range(legs):
        velocity = mixture.colour(region, normal(start.x.shape, y, generator))
        state = _kicked(state._replace(velocity=velocity), mixture, region, kick)
        loop = graphs.loop(annealing_step, state, target, mixture, region, kick, drift, change)
        state = loop.own(_kicked(loop.step(steps // legs), mixture, region, -kick))

    warm, cold = select(forwards, start, state.points), select(forwards, state.points, start)
    distances = [vecdot(_pull(mixture, region, end.x), end.x - mixture.means[region]) for end in (warm, cold)]
    weights = move.log_r(cold, region) + (distances[0] - distances[1]) / 2 - state.work * (1 - 2 * beta)
    # Such a proposal has no weight, and such a point is one that no proposal reaches.
    weights = weights.where(weights.isfinite(), (2 * beta - 1) * torch.inf).view(2, count)
    jumped = weights[1] - weights[0] > uniform((count,), y, generator).log()
    return select(jumped, GradientPoints(*(field[count:] for field in cold)), points), jumped, weights


def annealing_step(
    state: PathPoint,
    target: ValueAndGradient,
    mixture: Mixture,
    region: Tensor,
    kick: Tensor,
    drift: Tensor,
    change: Tensor,
) -> PathPoint:
    """A drift, and then its second kick together with the next step's first. No host read."""
    x = state.points.x.addcmul(drift[:, None], state.velocity).where(state.work.isfinite()[:, None], state.points.x)
    points = GradientPoints(x, *target(x))
    moved = PathPoint(points, state.velocity, state.beta + change, state.work + 0 * points.log_p)
    return _kicked(moved, mixture, region, 2 * kick)


def _kicked(state: PathPoint, mixture: Mixture, region: Tensor, kick: Tensor) -> PathPoint:
    force = torch.lerp(-_pull(mixture, region, state.points.x), state.points.gradient, state.beta[:, None])
    velocity = state.velocity.addcmul(kick[:, None], mixture.spread(region, force))
    work = state.work.addcmul(kick, vecdot(force, state.velocity + velocity), value=0.5)
    return state._replace(velocity=velocity, work=work)


def _pull(mixture: Mixture, region: Tensor, x: Tensor) -> Tensor:
    return own_rows(mixture.pulls(x), region)
