"""Placing each angle's branch cut."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...targets.branch_cuts import BranchCuts
from ..population import Population
from ..weigh import Weighed

CUTS = 32  # tried on a circle
SHARPNESS = 10  # of a von Mises window: about a twentieth of a turn wide, with tails that point to an arc's middle
CROWDED = math.log(1e-3)  # the mass by a cut, above which a shear is tried
WORTHWHILE = 2.0  # the log of the factor by which a shear must lower that
MAX_DRAWS, MAX_PARTNERS = 4096, 8  # the heaviest draws; the angles just before this one

Judge = Callable[[Tensor], tuple[Tensor, Tensor]]
"""For each column of ``[n, m]`` angles in turns: the log of the mass that its best cut harms, and that cut."""


def with_cuts_moved(population: Population, weighed: Weighed) -> Population:
    """Cut where there is least mass, so that a mode on the user's branch cut, or a band, becomes one piece."""
    heavy = weighed.log_weights.log_softmax(0).topk(min(MAX_DRAWS, len(weighed.x)))
    return _within(population, weighed.x[heavy.indices], lambda turns: _emptiest(turns, heavy.values))


def with_cuts_around(population: Population, x: Tensor) -> Population:
    """Cut around the draws ``x`` of a given mixture, which may have been fitted under other cuts."""
    return _within(population, x, _tightest)


def _within(population: Population, x: Tensor, judge: Judge) -> Population:
    before = population.coordinates.branch_cuts
    assert before is not None
    period = before.period
    turns, angles = x / period, period.isfinite().nonzero()[:, 0].tolist()
    cuts, start, shear = (
        before.cuts.clone(),
        before.cuts.clone(),
        torch.ones_like(period).diag(),
    )
    for number, angle in enumerate(angles):
        partners = angles[max(number - MAX_PARTNERS, 0) : number]
        own, others = turns[:, angle, None], turns[:, partners]
        crowds, places = judge(torch.cat([own, own + others, own - others], 1))
        best = int(crowds.argmin())
        best = best if crowds[0] > (crowds[best] + WORTHWHILE).clamp_min(CROWDED) else 0
        cuts[angle], start[angle] = places[0] * period[angle], places[best] * period[angle]
        if best:
            sign, partner = (1 if best <= len(partners) else -1), partners[(best - 1) % len(partners)]
            shear[angle, partner] = sign * period[angle] / period[partner]
    after = BranchCuts(period, cuts, start, shear if shear.tril(-1).any() else None)
    return replace(
        population, coordinates=replace(population.coordinates, branch_cuts=after), x=after.into_branch(population.x)
    )


def _tightest(turns: Tensor) -> tuple[Tensor, Tensor]:
    starts = turns.quantile(turns.new_tensor([0.02, 0.98]), dim=0).mean(0) - 0.5
    return ((turns - starts - 0.5).abs() > 0.5).to(turns).mean(0).log(), starts


def _emptiest(turns: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    cuts = torch.arange(CUTS, dtype=turns.dtype, device=turns.device) / CUTS
    nearness = SHARPNESS * ((2 * torch.pi * (turns[..., None] - cuts)).cos() - 1)
    crowds, best = (log_weights[:, None, None] + nearness).logsumexp(0).min(1)
    return crowds, cuts[best]
