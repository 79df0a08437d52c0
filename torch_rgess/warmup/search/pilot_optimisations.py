"""Rounds of L-BFGS in the pilot's metric. Their cost is linear in the dimension."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ...mixtures.grouping import DIP, group_points
from ...support.randomness import normal
from ...support.sums import sum_by
from ...targets.density import Density
from ...targets.support_check import check_bounded
from ..budget import Budget
from ..hmc.groups import Groups
from ..hmc.initial_adaptation import log_density_sd
from ..population import Population
from .importance_search import CHUNK_ELEMENTS
from .inverse_hessian import LBFGS
from .optimisation import maximise
from .proposals import SETTLED, Region
from .random_starts import points_among, points_anywhere, random_points

MOST_MODES = 8
RANDOM_STARTS, SLOPING_STARTS, OWN_STARTS = 112, 16, 8  # the last are chains of the pilot
LINE_STARTS, LINE = 16, (-3.0, 3.0)  # along the line that has the centre of the starts at 0, and the pilot at 1
STEPS, LONG_STEPS = 50, 150  # of every optimisation, and of the few that go on
FIRST_POINTS, LATER_POINTS = 2**24, 2**28  # in elements, of the importance search: at first, and among several maxima
STEEP = 2.0  # an end whose gradient is this many times a draw's is no maximum: it was lost, or is in a funnel


class Ends(NamedTuple):
    """Each stands for some optimisations that have no dip between their ends."""

    x: Tensor  # [n, dim]
    log_p: Tensor
    finds: Tensor  # [n] their number
    own: Tensor  # [n] whether any began at the pilot
    maximum: Tensor  # [n] whether it is one

    @classmethod
    def starts(cls, x: Tensor, own: int = 0) -> "Ends":
        """Optimisations that have yet to be made, of which the first are the pilot's ``own``."""
        is_own = torch.arange(len(x), device=x.device) < own
        return cls(x, x.new_full((len(x),), -torch.inf), torch.ones_like(is_own).long(), is_own, is_own)


class Optimised(NamedTuple):
    ends: Ends
    crowded: bool  # some maximum had no room
    heights: Tensor  # of every optimisation that arrived at a maximum, however low, or rose above the pilot


def optimised_ends(
    pilot: Groups, population: Population, density: Density, budget: Budget, generator: Generator
) -> Optimised:
    """The distinct maxima, and the ends of the pilot's own chains."""
    run, count = (density, budget, generator), max(round(RANDOM_STARTS * budget.exploration), 8)
    region = Region.of(population, density.target, budget)
    centre, top = pilot.x.mean(0, keepdim=True), pilot.log_p.median()[None] + density.dim / 2
    x = [pilot.x[:OWN_STARTS], random_points(region, population, count, budget, generator)[0]]
    x += [_translated(pilot.x, region), _sloping_away(centre, top, FIRST_POINTS, region, *run)]
    ends, crowded, heights = _optimised(Ends.starts(torch.cat(x), OWN_STARTS), False, pilot, *run)
    if not (ends.maximum | ends.own).all() or ends.own.sum() > 1:  # a dip may be only a bend in one ridge
        ends = _optimised(ends, True, pilot, *run).ends
    # Several maxima are a sign of more. Rounds go on while they find a new one, or again one that is not yet settled.
    known = 0
    for _ in range(MOST_MODES):
        finds = ends.finds.clamp_max(SETTLED) * ends.maximum
        if crowded or ends.maximum.sum() < 2 or finds.sum() <= known:
            break
        known, settled = int(finds.sum()), finds == finds.max()
        starts = Ends.starts(_sloping_away(ends.x[settled], ends.log_p[settled], LATER_POINTS, region, *run))
        new = _optimised(starts, False, pilot, *run).ends
        ends, crowded, _ = _optimised(Ends(*map(torch.cat, zip(ends, new, strict=True))), True, pilot, *run)
    # An optimisation that goes on without end is in a funnel's neck, where there is no mass, and has found nothing.
    return Optimised(Ends(*(field[ends.maximum | ends.own] for field in ends)), crowded, heights)


def _sloping_away(
    maxima: Tensor, heights: Tensor, work: int, region: Region, density: Density, budget: Budget, generator: Generator
) -> Tensor:
    """The importance search with no covariances: the points whose slopes lead least toward any of the ``maxima``.

    On the flank of a maximum m, ∇log π · (m - x) is the fall from m times 2 for any Gaussian, and times 1 for a cone.
    """
    rows = max(budget.rows_for(work, 12 * budget.dim), count := round(SLOPING_STARTS * max(budget.exploration, 1)))
    x, scores, shares = maxima[:0], heights[:0], torch.full_like(heights, 1 / len(maxima))
    for first in range(0, rows, step := max(CHUNK_ELEMENTS // budget.dim, 64)):
        size = min(step, rows - first)
        new = points_among(region, maxima, shares, size - size // 4, generator)
        new = torch.cat([new, points_anywhere(region, size // 4, generator)])
        log_p, gradient = density.with_gradient(new)
        rises = gradient @ maxima.T - vecdot(gradient, new)[:, None]
        ratios = (rises / (heights - log_p[:, None]).clamp_min(1)).amax(1)
        scores = torch.cat([scores, ratios.where(ratios.isfinite() & log_p.isfinite(), torch.inf)])
        scores, best = scores.topk(min(count, len(scores)), largest=False)
        x = torch.cat([x, new])[best]
    return x


def _translated(x: Tensor, region: Region) -> Tensor:
    """Move the pilot's chains along the line through them and the centre of the starts, to both sides of it.

    In many dimensions random starts all lie near the centre along any one line, and so on one side of a valley.
    """
    along = torch.linspace(*LINE, LINE_STARTS, dtype=x.dtype, device=x.device)[:, None]
    return x[:LINE_STARTS] + (along - 1) * (x.mean(0) - region.centre)


def _optimised(
    starts: Ends, patient: bool, pilot: Groups, density: Density, budget: Budget, generator: Generator
) -> Optimised:
    """Optimise and cluster."""
    inverse, dim = LBFGS(pilot.fit, len(starts.x)), density.dim
    ends = maximise(density, starts.x, inverse, budget, steps=LONG_STEPS if patient else STEPS)
    each = torch.repeat_interleave(starts.finds)
    check_bounded(density, ends.x[each], ends.log_p[each])
    level, steepness = pilot.log_p.median(), Groups.at(density, ends.x, pilot.fit, pilot.finds).steepness(pilot.fit)
    arrived = ends.arrived & (steepness < STEEP)
    # A maximum this far below the pilot's holds no mass unless it is e² times as wide on every axis.
    maximum = arrived & (ends.log_p > level + dim / 2 - 30 - 2 * dim)
    if patient:
        # One that is still rising, above the pilot but no stiffer, is on a long ridge that chains climb faster.
        stiffness = _stiffness(torch.cat([pilot.x[:OWN_STARTS], ends.x]), pilot, density, generator)
        no_funnel = stiffness[OWN_STARTS:] < STEEP * stiffness[:OWN_STARTS].max()
        maximum |= no_funnel & (ends.log_p > level + dim / 2 + 2 * log_density_sd(dim))
    # One that was cut short below the pilot is a search that was never made.
    counts = maximum | (ends.log_p > level) | (starts.own & ends.log_p.isfinite())
    order = ends.log_p.argsort(descending=True, stable=True)
    order = order[(2 * maximum + starts.own * ~maximum)[order].argsort(descending=True, stable=True)]
    order = order[counts[order]]
    firsts = group_points(density.explore, ends.x[order], ends.log_p[order], MOST_MODES, DIP)
    heads = firsts[firsts >= 0].unique()
    finds, own = (
        sum_by(firsts + 1, each[order].long(), len(order) + 1)[heads + 1] for each in (starts.finds, starts.own)
    )
    rows = order[heads]
    distinct = Ends(ends.x[rows], ends.log_p[rows], finds, own > 0, maximum[rows])
    heights = ends.log_p[arrived | (ends.log_p > pilot.log_p.max())]
    return Optimised(distinct, bool(maximum[order][firsts < 0].any()), heights)


def _stiffness(x: Tensor, pilot: Groups, density: Density, generator: Generator) -> Tensor:
    """How much the gradient at each point changes over one random step, in the pilot's scales."""
    scales = pilot.fit.scales
    here, there = density.with_gradient(torch.cat([x, x + scales * normal(scales.shape, x, generator) / 8]))[1].chunk(2)
    return ((there - here) * scales).norm(dim=1)
