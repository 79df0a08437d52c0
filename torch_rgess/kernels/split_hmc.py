"""The gradient move: split HMC under the region's Gaussian, and then a jump.

The ellipse is the Hamiltonian flow of the pseudo-prior, so this is split HMC (Shahbaba, Lan, Johnson and Neal 2014). A
turn by θ is itself a kick of tan(θ/2) toward the centre, a drift of sin θ, and the same kick again. The kicks by ∇ log
R are as long, so the two add up to one by the gradient of the density given the region.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..mixtures.low_rank import own_rows
from ..mixtures.mixture import Mixture
from ..mixtures.tuning import HMCSettings
from ..support.graphs.arguments import Graphable
from ..support.graphs.cache import EAGER, Graphs
from ..support.randomness import normal, uniform
from .base import Points
from .exact import RegionalSlice
from .leapfrog import GradientPoints, Trajectory, ValueAndGradient, jitter, leapfrog, select
from .schedules import Block

OFFER_ELEMENTS = 2**19  # of the proposals that are evaluated together
# Trajectories diverge where the target is too stiff for them, and chains then visit that place too seldom. The mass
# that is missed is some times their share.
TOLERATED_DIVERGENCES = 1e-3


def turns(angles: Tensor) -> tuple[Tensor, Tensor]:
    """The kick and the drift of each angle. A quarter turn already gives an independent point."""
    angles = angles.clamp_max(math.pi / 2)
    return (angles / 2).tan(), angles.sin()


class SplitHMC(Graphable):
    """Split HMC under a component of the mixture, drawn by its responsibility.

    Given its region m and a t's scale s, x has density N(x; μₘ, sΣₘ) R(x), which a trajectory leaves invariant.
    """

    def __init__(self, mixture: Mixture, hmc: HMCSettings) -> None:
        self.mixture, self.hmc, self._regional = mixture, hmc, RegionalSlice(mixture)

    def trajectory(self, target: ValueAndGradient, start: GradientPoints, generator: Generator | None) -> Trajectory:
        mixture, x = self.mixture, start.x
        points = self._regional.locate(x, start.log_p, generator)
        region, scale = points.region, self._regional.scales(points, generator)
        velocity = mixture.colour(region, normal(x.shape, x, generator))
        steps = turns(self.hmc.step_sizes.index_select(0, region) * jitter(len(x), x, generator))
        if scale is not None:  # a velocity √s times as large is the same as steps that are
            steps = steps[0] * scale.sqrt(), steps[1] * scale.sqrt()
        tilt = None if len(mixture) == 1 and scale is None else self._tilt(region, scale)
        spread: Callable[[Tensor], Tensor] = lambda force: mixture.spread(region, force)  # noqa: E731
        return leapfrog(target, start, velocity, spread, steps, self.hmc.leapfrog_steps, generator, tilt)

    def draw(
        self,
        target: ValueAndGradient,
        start: GradientPoints,
        offer: GradientPoints,
        offer_log_r: Tensor,
        generator: Generator | None,
    ) -> tuple[Trajectory, Tensor, Tensor]:
        """A trajectory and a jump to ``offer``. Also returns which chains jumped, and log R where they end."""
        trajectory = self.trajectory(target, start, generator)
        log_r = trajectory.points.log_p - self.mixture.log_prob(trajectory.points.x)
        jumped = offer_log_r - log_r > uniform(log_r.shape, log_r, generator).log()
        return (
            trajectory._replace(points=select(jumped, offer, trajectory.points)),
            jumped,
            offer_log_r.where(jumped, log_r),
        )

    def advance(
        self,
        target: ValueAndGradient,
        x: Tensor,
        log_p: Tensor,
        draws: int,
        generator: Generator,
        graphs: Graphs = EAGER,
    ) -> Block:
        """``draws`` transitions of the chains at ``x``."""
        count, points, rows = len(x), GradientPoints(x, log_p, target(x)[1]), []
        together, offered = max(OFFER_ELEMENTS // x.numel(), 1), []
        for first in range(0, draws, together):
            region = self.mixture.pick(count * min(together, draws - first), generator)
            y, distance = self.mixture.draw(region, generator)
            offers = GradientPoints(y, *target(y))
            offered.append(Points(y, offers.log_p, offers.log_p - self.mixture.log_prob(y), region, distance))
            parts = (field.split(count) for field in (*offers, offered[-1].log_r))
            for *offer, offer_log_r in zip(*parts, strict=True):
                trajectory, jumped, log_r = graphs.call(
                    SplitHMC.draw, self, target, points, GradientPoints(*offer), offer_log_r, generator
                )
                points = trajectory.points
                rows.append((points.x, points.log_p, ~trajectory.accepted, jumped, trajectory.diverged, log_r))
        x, log_p, rejected, jumped, diverged, log_r = map(torch.stack, zip(*rows, strict=True))
        proposals = Points(*map(torch.cat, zip(*offered, strict=True)))
        return Block(x, log_p, rejected.long(), jumped, proposals, 0, 0, diverged, log_r)

    def _tilt(self, region: Tensor, scale: Tensor | None) -> ValueAndGradient:
        """log N(x; μₘ, sΣₘ) - log q(x), up to a constant for each chain."""
        mixture = self.mixture

        def tilt(x: Tensor) -> tuple[Tensor, Tensor]:
            pulls = mixture.pulls(x)
            distances = vecdot(pulls, x - mixture.means[:, None]).clamp_min(0)
            joint = mixture.log_weights + mixture.log_components(distances)
            shares = joint.softmax(0)
            if mixture.df is not None:
                shares = shares * (mixture.df[:, None] + mixture.dim) / (mixture.df[:, None] + distances)
            distance, pull = distances.gather(0, region[None])[0], own_rows(pulls, region)
            if scale is not None:
                distance, pull = distance / scale, pull / scale[:, None]
            return -distance / 2 - joint.logsumexp(0), (shares[..., None] * pulls).sum(0) - pull

        return tilt
