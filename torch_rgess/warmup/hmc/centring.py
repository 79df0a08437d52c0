"""Learning how much the data say of each effect of a multilevel model, which sets its coordinates (Kleppe 2019)."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...support.randomness import uniform
from ...targets.base import Target
from ...targets.density import Density
from ...targets.sites import Space
from .groups import Groups

NUDGE = 0.5  # of an effect's sd
MAD_TO_SD = 1.48
FARTHEST_PEAK = 4.0  # in the likelihood's widths. One that only rises, as for a group with no successes, has no peak.


def non_centred(space: Space) -> Tensor | None:
    """The centring that takes the data to say nothing."""
    if space.effects is None:
        return None
    return torch.stack([*torch.zeros_like(space.reach).expand(3, -1), torch.ones_like(space.reach)])


def converted(target: Target, z: Tensor, before: Tensor | None, after: Tensor | None) -> Tensor:
    """The same points under another centring."""
    if target.space.effects is None or before is after:
        return z
    return target.centred(after).unconstrain(target.centred(before).constrain(z)).where(target.space.effects, z)


def recentred(groups: Groups, arrived: bool, density: Density, generator: Generator) -> tuple[Groups, Density]:
    """The chains and the density under a better centring.

    Each effect's likelihood is taken as a Gaussian, from the change in its gradient when all are nudged at once.
    """
    target, before = density.target, density.coordinates.centring
    assert before is not None and target.space.effects is not None
    value, _, sd = target.conditionals(groups.x).unbind(1)
    # Random signs, so that the other effects' nudges cancel over the chains.
    nudge = NUDGE * sd * (uniform(sd.shape, sd, generator) - 0.5).sign()
    here, there = (density.effect_gradient(groups.x, each) for each in (torch.zeros_like(nudge), nudge))
    precision = _typical((here - there) / nudge, 0.0).clamp_min(0)
    usual, limit, peaks = _typical(value, 0.0), FARTHEST_PEAK * precision.rsqrt(), value + here / precision
    peak = usual + _typical(peaks - usual, 0.0).clamp(-limit, limit)
    # A peak that other parameters move by many of its widths says little of where the effect is. Before the chains
    # have arrived, every peak does that.
    wander = arrived * precision * (MAD_TO_SD * _typical((peaks - _typical(peaks, 0.0)).abs(), 0.0)).square()
    precision = precision / (1 + wander.square() / (wander + 2 * FARTHEST_PEAK**2))

    after = torch.stack([precision, peak, *before[2:]])
    x = converted(target, groups.x, before, after)
    # Then so that z is on the effect's own scale: its mixture then reads much as the plain one would.
    _, new_mean, new_sd = target.centred(after).conditionals(x).unbind(1)
    mean, scale, old_sd = _typical(new_mean, 0.0), _typical(new_sd, 1.0), _typical(sd, 1.0)
    x = (mean + scale * (x - before[2]) / before[3]).where(target.space.effects, x)
    centred = density.changed(centring=torch.stack([precision, peak, mean, scale]))
    scales = groups.fit.scales * (old_sd / before[3]).where(target.space.effects, 1.0)
    new = Groups.at(centred, x, groups.fit.replace(scales=scales), groups.finds)
    if new.broken.all():
        return groups, density
    return replace(new.without(new.broken, generator), steps=groups.steps), centred


def _typical(values: Tensor, otherwise: float) -> Tensor:
    """The median of each column's finite values."""
    return values.where(values.isfinite(), torch.nan).nanquantile(0.5, 0).nan_to_num(otherwise)
