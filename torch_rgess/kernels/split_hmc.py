"""The gradient move: split HMC under the region's Gaussian, and then a jump. One tick of it has no host read.

The ellipse is the Hamiltonian flow of the pseudo-prior, so this is split HMC (Shahbaba, Lan, Johnson and Neal 2014). A
turn by θ is itself a kick of tan(θ/2) toward the centre, a drift of sin θ, and the same kick again. The kicks by ∇ log
R are as long, so the two add up to one by the gradient of the density given the region.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..mixtures.low_rank import own_rows
from ..mixtures.mixture import Mixture
from ..support.graphs.arguments import Graphable
from ..support.randomness import normal, uniform
from .exact import RegionalSlice
from .leapfrog import GradientPoints, Phase, ValueAndGradient, jitter, leapfrog, select
from .local_steps import REFINEMENT, Attempt, continued

SEGMENT = 8  # the most leapfrog steps in a tick
# Trajectories diverge where the target is too stiff for the finest steps, and chains then visit that place too seldom.
# The mass that is missed is some times their share.
TOLERATED_DIVERGENCES = 1e-3


def turns(angles: Tensor) -> tuple[Tensor, Tensor]:
    """The kick and the drift of each angle. A quarter turn already gives an independent point."""
    angles = angles.clamp_max(math.pi / 2)
    return (angles / 2).tan(), angles.sin()


def in_segments(leapfrog_steps: int) -> tuple[int, int]:
    """The number of equal segments in a trajectory of about that length, and the steps in each."""
    segments = math.ceil(leapfrog_steps / SEGMENT)
    return segments, round(leapfrog_steps / segments)


class Trajectories(NamedTuple):
    """Each chain's trajectory so far."""

    origin: GradientPoints  # the chain's last draw
    attempt: Attempt
    region: Tensor
    scale: Tensor  # the square root of a t's scale
    angle: Tensor  # of a step at level 0
    segments: Tensor  # finished
    error: Tensor  # in the energy, over those


class Tape(NamedTuple):
    """A row for each draw of each chain, and a spare one for each chain that has made all of them."""

    end: Tensor  # the first spare row
    offers: GradientPoints  # of the jumps
    offer_log_r: Tensor
    x: Tensor
    log_p: Tensor
    log_r: Tensor
    flags: Tensor  # [rows, 3] the trajectory was accepted, it diverged, the jump was accepted


class Ends(NamedTuple):
    """The trajectories that a tick ended."""

    ended: Tensor
    acceptance: Tensor  # the probability of it
    x: Tensor  # before the jump; the origin, unless one was accepted
    outside: Tensor  # it left the support


class SplitHMC(Graphable):
    """Split HMC under a component of the mixture, drawn by its responsibility.

    Given its region m and a t's scale s, x has density N(x; μₘ, sΣₘ) R(x), which a trajectory leaves invariant.
    With ``reads``, the host looks at masks and skips what no chain needs.
    """

    def __init__(self, mixture: Mixture, step_sizes: Tensor, leapfrog_steps: int, reads: bool = False) -> None:
        self.mixture, self.step_sizes, self.reads = mixture, step_sizes, reads
        (self.segments, self.steps), self._regional = in_segments(leapfrog_steps), RegionalSlice(mixture)

    def begin(self, points: GradientPoints, generator: Generator | None) -> Trajectories:
        x, (region, scale) = points.x, self.regions(points, generator)
        attempt = Attempt.at(Phase(points, self.mixture.colour(region, normal(x.shape, x, generator))))
        angle = (self.step_sizes.index_select(0, region) * jitter(len(x), x, generator)).clamp_max(math.pi / 2)
        return Trajectories(points, attempt, region, scale, angle, torch.zeros_like(region), torch.zeros_like(angle))

    def tick(
        self, target: ValueAndGradient, chains: Trajectories, slot: Tensor, tape: Tape, generator: Generator | None
    ) -> tuple[Trajectories, Ends | None]:
        """A segment's leapfrog steps. A chain whose trajectory ends tries a jump, writes its draw and begins anew."""
        origin, attempt, region, scale, angle, segments, error = chains
        kick, drift = turns(angle / REFINEMENT**attempt.level)
        steps = kick * scale, drift * scale  # a velocity √s times as large is the same as steps that are
        spread, tilt = partial(self.mixture.spread, region), self._tilt(region, scale)
        attempt, progress = continued(
            attempt, leapfrog(target, attempt.now, spread, steps, self.steps, tilt), self.reads
        )
        chains = chains._replace(attempt=attempt, segments=segments + progress.finished, error=error + progress.error)
        complete = chains.segments == self.segments
        ended = complete | progress.rejected
        if self.reads and not ended.any():
            return chains, None

        acceptance = (-chains.error).clamp_max(0).exp().where(complete, 0.0)
        u = uniform((2, len(ended)), acceptance, generator)
        moved = select(accepted := u[0] < acceptance, attempt.start.points, origin, self.reads)
        log_r, offer_log_r = self.log_r(moved, region), tape.offer_log_r.index_select(0, slot)
        jumped, points = ended & (offer_log_r - log_r > u[1].log()), moved
        if not self.reads or jumped.any():
            points = select(jumped, GradientPoints(*(field.index_select(0, slot) for field in tape.offers)), moved)
        # A chain that is still on its way writes its row again later.
        draw = points.x, points.log_p, offer_log_r.where(jumped, log_r)
        flags = torch.stack([accepted, progress.diverged, jumped], 1)
        for field, values in zip(tape[3:], (*draw, flags), strict=True):
            field.index_copy_(0, slot, values)
        ends = Ends(ended, acceptance, moved.x, progress.outside)
        return select(ended, self.begin(points, generator), chains, self.reads), ends

    def regions(self, points: GradientPoints, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """Draw each point's region, and the square root of its scale."""
        if len(self.mixture) == 1 and self.mixture.df is None:
            return torch.zeros_like(points.log_p, dtype=torch.long), torch.ones_like(points.log_p)
        located = self._regional.locate(points.x, points.log_p, generator)
        scale = self._regional.scales(located, generator)
        return located.region, torch.ones_like(points.log_p) if scale is None else scale.sqrt()

    def offer_regions(self, count: int, generator: Generator) -> Tensor:
        """Draw the components of that many jumps' proposals."""
        return self.mixture.pick(count, generator)

    def log_r(self, points: GradientPoints, region: Tensor) -> Tensor:
        """The log of π over the density of the jumps' proposals."""
        return points.log_p - self.mixture.log_prob(points.x)

    def _tilt(self, region: Tensor, scale: Tensor) -> ValueAndGradient | None:
        """log N(x; μₘ, sΣₘ) - log q(x), up to a constant for each chain."""
        if len(self.mixture) == 1 and self.mixture.df is None:
            return None
        mixture = self.mixture

        def tilt(x: Tensor) -> tuple[Tensor, Tensor]:
            pulls = mixture.pulls(x)
            distances = vecdot(pulls, x - mixture.means[:, None]).clamp_min(0)
            joint = mixture.log_weights + mixture.log_components(distances)
            shares = joint.softmax(0)
            if mixture.df is not None:
                shares = shares * (mixture.df[:, None] + mixture.dim) / (mixture.df[:, None] + distances)
            distance, pull = distances.gather(0, region[None])[0], own_rows(pulls, region)
            if mixture.df is not None:
                distance, pull = distance / scale.square(), pull / scale.square()[:, None]
            return -distance / 2 - joint.logsumexp(0), (shares[..., None] * pulls).sum(0) - pull

        return tilt
