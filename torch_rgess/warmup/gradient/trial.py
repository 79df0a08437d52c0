"""Some draws of the party under its present fit, and what they say of that fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.leapfrog import GradientPoints, jitter, select
from ...kernels.split_hmc import turns
from ...mixtures.low_rank import own_rows
from ...support.randomness import uniform
from ..context import Context
from .party import Party

ACCEPTANCE = 0.85  # of trajectories. The best for a Gaussian is lower, but tails are stiffer than the bulk.
GAIN = 0.8  # the change in an angle's log, for each unit by which its acceptance is off
BISECTIONS = 40


class Trial(NamedTuple):
    """Each is ``[K, n, draws, ...]``."""

    x: Tensor
    log_p: Tensor
    gradient: Tensor
    moves: Tensor  # the squared step of each accepted trajectory, summed over n and draws: [K, dim]
    accepted: Tensor
    diverged: Tensor
    log_r: Tensor  # π over the group's own Gaussian, at the draws
    offer_log_r: Tensor  # and at as many draws from that Gaussian

    @property
    def jump_acceptance(self) -> Tensor:
        """``[K]``, within each mode."""
        return (self.offer_log_r - self.log_r).clamp_max(0).exp().nan_to_num(0.0).mean((1, 2))

    @property
    def correlation(self) -> Tensor:
        """``[K]``: that of the slowest coordinate across an accepted trajectory."""
        variances = self.x.flatten(1, 2).var(1) * self.accepted.sum((1, 2))[:, None]
        return (1 - self.moves / variances / 2).nan_to_num(1.0).amax(1)

    @property
    def memory(self) -> Tensor:
        """``[K]``: the same from one draw to the next, rejections and jumps included."""
        x = self.x - self.x.mean((1, 2), keepdim=True)
        return (1 - x.diff(dim=2).square().mean((1, 2)) / x.square().mean((1, 2)) / 2).nan_to_num(1.0).amax(1)

    @property
    def least_acceptance(self) -> Tensor:
        """``[K]``: of jumps from the draw where the Gaussian is thinnest."""
        return (
            (self.offer_log_r - self.log_r.amax((1, 2), keepdim=True)).clamp_max(0).exp().nan_to_num(0.0).mean((1, 2))
        )

    @property
    def log_masses(self) -> Tensor:
        """``[K]`` by bridge sampling: where Σ σ(log R - log c) of the offers is Σ σ(log c - log R) of the draws."""
        draws, offers = self.log_r.flatten(1), self.offer_log_r.flatten(1)
        high = draws.amax(1, keepdim=True).maximum(offers.amax(1, keepdim=True)) + 1
        low = offers.amax(1, keepdim=True).clamp_min(high - 1e6).minimum(draws.amin(1, keepdim=True)) - 20
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            sides = (torch.nn.functional.logsigmoid(each).logsumexp(1) for each in (offers - middle, middle - draws))
            above = torch.gt(*sides)[:, None]
            low, high = middle.where(above, low), high.where(above, middle)
        return high[:, 0].minimum(self.most_log_masses)

    @property
    def most_log_masses(self) -> Tensor:
        """``[K]``: E_π log R exceeds the log mass by a divergence, however poor the fit. The rest is for chance."""
        means = self.log_r.mean(2)
        return means.mean(1) + 3 * means.std(1) / math.sqrt(means.shape[1])


def tried(
    context: Context, party: Party, angles: Tensor, ceilings: Tensor, leapfrog_steps: int, draws: int
) -> tuple[Party, Tensor, Trial]:
    """Each draw is a trajectory and a jump within the group's mode. The ``[K]`` angles adapt as it goes."""
    fit, groups, generator, rows = party.fit, party.groups, context.generator, []
    moves = torch.zeros_like(party.x)

    def log_ratio(places: GradientPoints) -> Tensor:
        return places.log_p - own_rows(fit.log_components(fit.distances(places.x))[..., None], groups)[:, 0]

    for _ in range(draws):
        trajectory = party.trajectory(
            context, turns(angles[groups] * jitter(len(groups), angles, generator)), leapfrog_steps
        )
        angles = (angles * (GAIN * (party.by_group(trajectory.acceptance).mean(1) - ACCEPTANCE)).exp()).minimum(
            ceilings
        )
        moves += (trajectory.points.x - party.x).square()
        y = fit.draw(groups, generator)[0]
        offers = GradientPoints(y, *context.density.with_gradient(y))
        log_r, offer_log_r = log_ratio(trajectory.points), log_ratio(offers)
        jumped = (offer_log_r - log_r > uniform(log_r.shape, log_r, generator).log()) & offers.gradient.isfinite().all(
            1
        )
        party = party.moved(select(jumped, offers, trajectory.points))
        rows.append((*party.places, trajectory.accepted, trajectory.diverged, log_r, offer_log_r))
    x, log_p, gradient, *rest = (party.by_group(torch.stack(field, 1)) for field in zip(*rows, strict=True))
    return party, angles, Trial(x, log_p, gradient, party.by_group(moves).sum(1), *rest)
