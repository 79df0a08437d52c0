"""Learning how much the data say of each effect, which sets the coordinates that it is sampled in."""

from dataclasses import replace

import torch
from torch import Tensor

from ...support.randomness import uniform
from ...targets.base import Target
from ..context import Context
from ..stage import Population
from .party import Party

NUDGE = 0.5  # of an effect's sd
FARTHEST_PEAK = (
    4.0  # in the likelihood's widths. One that only rises, as for a group with no successes, has no maximum.
)


def non_centred(target: Target) -> Tensor | None:
    if target.effects is None:
        return None
    return torch.stack([*torch.zeros_like(target.reach).expand(3, -1), torch.ones_like(target.reach)])


def converted(target: Target, z: Tensor, before: Tensor | None, after: Tensor | None) -> Tensor:
    """The same points under another centring, at which the target is left."""
    target.recentre(before)
    if target.effects is None or before is after:
        return z
    x = target.constrain(z)
    target.recentre(after)
    return target.unconstrain(x).where(target.effects, z)


def recentred(context: Context, party: Party) -> Party:
    """Each effect's likelihood as a Gaussian, from the change in its gradient when all effects are nudged at once."""
    target, before = context.density.target, party.centring
    assert before is not None and target.effects is not None
    value, _, sd = target.conditionals(party.x).unbind(1)
    # Random signs, so that the other effects' nudges cancel over the chains.
    nudge = NUDGE * sd * (uniform(sd.shape, sd, context.generator) - 0.5).sign()
    here, there = (context.density.effect_gradient(party.x, each) for each in (torch.zeros_like(nudge), nudge))
    precision = _typical((here - there) / nudge, 0.0).clamp_min(0)
    usual, limit = _typical(value, 0.0), FARTHEST_PEAK * precision.rsqrt()
    peak = usual + _typical(value + here / precision - usual, 0.0).clamp(-limit, limit)

    after = torch.stack([precision, peak, *before[2:]])
    x = converted(target, party.x, before, after)
    # Then so that z is on the effect's own scale: its mixture then reads much as the plain one would.
    _, new_mean, new_sd = target.conditionals(x).unbind(1)
    mean, scale, old_sd = _typical(new_mean, 0.0), _typical(new_sd, 1.0), _typical(sd, 1.0)
    x = (mean + scale * (x - before[2]) / before[3]).where(target.effects, x)
    target.recentre(torch.stack([precision, peak, mean, scale]))
    scales = party.fit.scales * (old_sd / before[3]).where(target.effects, 1.0)
    new = Party.at(context, x, party.fit.replace(scales=scales), party.finds)
    lost = ~(new.log_p.isfinite() & new.gradient.isfinite().all(1))
    if lost.all():
        target.recentre(before)
        return party
    return new.copied(new.donors(context, lost))


def with_centring(context: Context, population: Population, party: Party) -> Population:
    """The run's own starts in the party's coordinates. A party's chain stands in for one that is lost to rounding."""
    if party.centring is None or population.tuning.centring is not None:
        return population
    x = converted(context.density.target, population.x, None, party.centring)
    log_p = context.density.explore(x.nan_to_num(0.0, 0.0, 0.0))
    kept, rows = log_p.isfinite() & x.isfinite().all(1), torch.arange(len(x), device=x.device) % len(party.x)
    x, log_p = x.where(kept[:, None], party.x[rows]), log_p.where(kept, party.log_p[rows])
    return replace(population, x=x, log_p=log_p, tuning=replace(population.tuning, centring=party.centring))


def _typical(values: Tensor, otherwise: float) -> Tensor:
    """The median of each column's finite values."""
    return values.where(values.isfinite(), torch.nan).nanquantile(0.5, 0).nan_to_num(otherwise)
