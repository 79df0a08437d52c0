"""The length of HMC's trajectories, by the gradients that an independent draw of the slowest coordinate takes."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...kernels.split_hmc import in_segments
from ...support.trees import portable
from .hmc_draws import ACCEPTANCE, Statistics

FIRST_STEPS, MOST_LEAPFROG_STEPS = 8, 1024  # the most is what NUTS takes
QUARTER = math.pi / 2  # the turn that takes a Gaussian's draw to an independent one
CORRELATION, SLOW = 0.2, 0.45  # across a trajectory: the aim, and what calls for a round with longer ones
# The price of whole trajectories over that of their first halves: up to which they grow, and from which they shrink.
# A random walk gives 1, and a trajectory that has turned back gives 2.
PAYS, WASTES = 1.2, 1.5


@portable
@dataclass(frozen=True)
class TrajectoryLength:
    turn: float = QUARTER
    longest: int = FIRST_STEPS  # the steps that have been tried. Twice as many may be next, so that the fit keeps up

    def steps(self, sizes: Tensor) -> int:
        """The leapfrog steps that make the turn in every mode."""
        wanted = max(round(self.turn / max(float(sizes.min()), 1e-9) + 0.2), 1)
        return math.prod(in_segments(min(wanted, 2 * self.longest, MOST_LEAPFROG_STEPS)))

    def shortened(self, share: float) -> "TrajectoryLength":
        """For new coordinates, in which about that share of the steps should do."""
        return TrajectoryLength(max(self.turn * share, QUARTER), max(round(self.longest * share), FIRST_STEPS))

    def after(self, steps: int, sizes: Tensor, last: Statistics) -> tuple["TrajectoryLength", bool]:
        """The length after a round of that many steps, and whether it needs a round to try it."""
        factor = _to_aim(last.correlation)
        if (segments := in_segments(steps)[0]) > 1:
            half, midway = (segments // 2) / segments, last.midway_correlation
            ratio = price(steps, last.correlation) / price(steps * half, midway)
            factor = min(factor, 0.6 if ratio > WASTES else 1.0 if ratio > PAYS else 2.0)
            factor = min(factor, half * _to_aim(midway)) if midway < SLOW else factor
        turn = steps * float(sizes.min())
        # Where most rejections are at the edge of the support, more steps would only drive the step size down.
        at_edge = last.outside[sizes.argmin()] > (1 - ACCEPTANCE) / 2
        turn = turn * min(factor, 1) if at_edge else max(turn * factor, QUARTER)
        length = TrajectoryLength(turn, max(self.longest, steps))
        longer = length.steps(sizes) > 1.3 * (steps if segments == 1 else length.longest)
        return length, longer if last.correlation > SLOW else segments > 2 and length.steps(sizes) < steps / 1.7


def _to_aim(correlation: float) -> float:
    """The factor on the length. The correlation is about the cosine of the slowest coordinate's own turn."""
    return min(math.acos(CORRELATION) / math.acos(min(max(correlation, -1), 0.99)), 2)


def price(steps: float, correlation: float) -> float:
    """The gradients for an independent draw."""
    return (steps + 1) * autocorrelation_time(correlation)


def autocorrelation_time(correlation: float) -> float:
    """Of a first-order autoregression with that correlation from one draw to the next."""
    return (1 + max(correlation, 0)) / max(1 - correlation, 1e-9)
