"""Jumps between modes of like shape, by way of their components' whitened frames (Wang, Jones and Meng 2022)."""

from torch import Generator, Tensor

from ..mixtures.low_rank import own_rows
from ..support.randomness import uniform
from .leapfrog import GradientPoints, ValueAndGradient, select
from .split_hmc import SplitHMC


def warp(
    move: SplitHMC, target: ValueAndGradient, points: GradientPoints, generator: Generator
) -> tuple[GradientPoints, Tensor]:
    """Propose for each chain its own whitened point in another Gaussian. Also returns which moved. No host read.

    What the two fits get wrong cancels where it is alike, however many dimensions add to it.
    """
    mixture, region = move.mixture, move.regions(points, generator)[0]
    u = uniform((2, len(region)), points.x, generator)
    other = (region + 1 + (u[0] * (len(mixture) - 1)).long()) % len(mixture)
    x = mixture.means[other] + mixture.colour(other, own_rows(mixture.whiten(points.x).mT, region))
    offers, log_weights = GradientPoints(x, *target(x)), mixture.log_weights[:, 0]
    gain = move.log_r(offers, other) + log_weights[other] - move.log_r(points, region) - log_weights[region]
    moved = (gain > u[1].log()) & offers.gradient.sum(1).isfinite()
    return select(moved, offers, points), moved
