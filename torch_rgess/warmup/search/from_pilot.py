"""The search's round without full covariances: L-BFGS in the pilot's metric, and chains at each maximum."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...mixtures.grouping import DIP, group_points
from ...support.randomness import normal
from ...support.sums import sum_by
from ...targets.density import Density
from ...targets.support_check import check_bounded
from ..budget import Budget
from ..hmc.groups import MIXING, Groups, chains_each, first_alike
from ..hmc.initial_adaptation import in_typical_set, log_density_sd, trajectories
from ..population import Metrics, Population
from .connected import in_one_group
from .inverse_hessian import LBFGS
from .missing_mass import NOTED, TOLERATED, MissingMass
from .optimisation import maximise
from .proposals import Region
from .random_starts import random_points
from .state import Search

MOST_MODES = 8
RANDOM_STARTS, OWN_STARTS = 128, 8  # the second are chains of the pilot
LINE_STARTS, LINE = 16, (-3.0, 3.0)  # along the line that has the centre of the starts at 0, and the pilot at 1
OUTLYING = 12.0  # median absolute deviations, or 8 sds
STEPS, LONG_STEPS = 50, 150  # of every optimisation, and of the few that go on
STEEP = 2.0  # an end whose gradient is this many times a draw's is no maximum: it was lost, or is in a funnel
VALLEY = 4.0  # sds of the log-density. Between two draws of one mode it mostly rises.
TRIAL_CHAINS, TRIAL_ROUNDS, TRIAL_STEPS = 8, 3, 12  # from each maximum, to see whether they join the pilot
RAYS, RADII, WIDENING = 8, 32, 1.2


class Ends(NamedTuple):
    """Each stands for some optimisations that have no dip between their ends."""

    x: Tensor  # [n, dim]
    finds: Tensor  # [n] their number
    own: Tensor  # [n] whether any began at the pilot
    maximum: Tensor  # [n] whether it is one


def search_from_pilot(
    search: Search, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population, Metrics]:
    """Give the search a further group of chains at each place that may be another mode."""
    pilot = search.groups
    assert pilot is not None
    search = replace(search, optimising=False, starts=population)
    if budget.near_cap:
        return search, population, {}
    pilot, others, sizes = _largest_cluster(pilot, density)
    region, count = Region.of(population, density.target, budget), max(round(RANDOM_STARTS * budget.exploration), 8)
    # A few chains far out would spoil the fit. They are treated as maxima are: as places that may be other modes.
    strays, pilot = pilot.x[outlying := _outliers(pilot.x)].unique(dim=0), pilot.without(outlying, generator)
    own = pilot.x[:OWN_STARTS]
    x = torch.cat([own, random_points(region, population, count, budget, generator)[0], _translated(pilot.x, region)])
    is_own = torch.arange(len(x), device=x.device) < len(own)
    ends, crowded = _optimised(
        Ends(x, torch.ones_like(is_own).long(), is_own, is_own), STEPS, pilot, density, budget, generator
    )
    if not (ends.maximum | ends.own).all() or ends.own.sum() > 1:  # a dip may be only a bend in one ridge
        ends = _optimised(ends, LONG_STEPS, pilot, density, budget, generator)[0]
    # An optimisation that goes on without end is in a funnel's neck, where there is no mass, and has found nothing.
    ends = Ends(*(field[ends.maximum | ends.own] for field in ends))
    # Even the pilot's own maximum may be a spike. If it has several, its chains are of several modes, and no yardstick.
    if (ends.maximum & ends.own).sum() > 1:
        pilot = pilot.copied(pilot.log_p.argmax().expand(len(pilot.x)))
    joined = _join_the_pilot(torch.cat([strays, ends.x[ends.maximum]]), pilot, density, generator)
    strays, new = strays[~joined[: len(strays)]], ends.maximum.masked_scatter(ends.maximum, ~joined[len(strays) :])

    # Each of the pilot's chains was a search too. Groups at one mode merge later, and their finds add up.
    mine, slabs = sizes[:1] + (ends.finds * ~new).sum(), _slabs(pilot.x, density)
    places = torch.cat([slabs, others, ends.x[new], strays])
    finds = torch.cat([mine, mine.expand(len(slabs)), sizes[1:], ends.finds[new], sizes.new_ones(len(strays))])
    search = replace(search, searches=int(sizes.sum() + ends.finds.sum()))
    if crowded or len(places) > 2 * MOST_MODES or int(sizes.sum()) < len(pilot.x):
        places = torch.cat([places, search.groups.x])  # type: ignore[union-attr]
        return in_one_group(search, places, pilot.fit, density, generator), population, {"components": 1}
    groups = replace(pilot, finds=finds)
    if len(places):
        each = chains_each(x.device, len(finds))
        x = torch.cat([pilot.x[:each], places.repeat_interleave(each, 0)])
        groups = in_typical_set(
            Groups.at(density, x, pilot.fit.select(torch.zeros_like(finds)), finds), density, generator
        )
    return replace(search, groups=groups), population, {"components": len(finds)}


def missing_mass_of_groups(search: Search, finds: Tensor, masses: Tensor, correlation: float) -> MissingMass:
    """The missing mass, once adaptation has merged the groups and weighed them."""
    full = MOST_MODES if (search.connected and correlation > MIXING) or len(masses) >= MOST_MODES else 0
    once = float(masses[finds < 2].sum()) if search.searches else 0.0
    rarest = int(finds[masses >= min(NOTED, float(masses.max()))].min())
    return MissingMass(search.searches, rarest, bool(full) or once > TOLERATED, once, full=full)


def _translated(x: Tensor, region: Region) -> Tensor:
    """Move the pilot's chains along the line through them and the centre of the starts, to both sides of it.

    In many dimensions random starts all lie near the centre along any one line, and so on one side of a valley.
    """
    along = torch.linspace(*LINE, LINE_STARTS, dtype=x.dtype, device=x.device)[:, None]
    return x[:LINE_STARTS] + (along - 1) * (x.mean(0) - region.centre)


def _largest_cluster(pilot: Groups, density: Density) -> tuple[Groups, Tensor, Tensor]:
    """Part the chains by deep valleys. Returns copies of the largest cluster, a point of each other, and all sizes."""
    pilot = pilot.copied(pilot.log_p.argsort(descending=True, stable=True))
    firsts = group_points(density.explore, pilot.x, pilot.log_p, MOST_MODES, VALLEY * log_density_sd(density.dim))
    heads, sizes = firsts[firsts >= 0].unique(return_counts=True)
    sizes, ranks = sizes.sort(descending=True, stable=True)
    rows = (firsts == heads[ranks[0]]).nonzero()[:, 0]
    # Spread through the ranks of height, so that no part of the chains is all high or all low.
    turns = torch.arange(len(firsts), device=rows.device).view(OWN_STARTS, -1).T.flatten()
    return pilot.copied(rows[turns % len(rows)]), pilot.x[heads[ranks[1:]]], sizes


def _outliers(x: Tensor) -> Tensor:
    """The chains that are far out in some coordinate. Under heavy tails every chain has one such, and none counts."""
    gaps = (x - x.quantile(0.5, 0)).abs()
    scores = (gaps / gaps.quantile(0.5, 0)).nan_to_num(0.0).amax(1)
    return scores > (2 * scores.quantile(0.5)).clamp_min(OUTLYING)


def _optimised(
    starts: Ends, steps: int, pilot: Groups, density: Density, budget: Budget, generator: Generator
) -> tuple[Ends, bool]:
    """Optimise and cluster. Also returns whether some maximum had no room."""
    ends, dim = maximise(density, starts.x, LBFGS(pilot.fit, len(starts.x)), budget, steps=steps), density.dim
    each = torch.repeat_interleave(starts.finds)
    check_bounded(density, ends.x[each], ends.log_p[each])
    level, steepness = pilot.log_p.median(), Groups.at(density, ends.x, pilot.fit, pilot.finds).steepness(pilot.fit)
    # A maximum this far below the pilot's holds no mass unless it is e² times as wide on every axis.
    maximum = ends.arrived & (steepness < STEEP) & (ends.log_p > level + dim / 2 - 30 - 2 * dim)
    if steps == LONG_STEPS:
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
    return Ends(ends.x[order[heads]], finds, own > 0, maximum[order[heads]]), bool(maximum[order][firsts < 0].any())


def _stiffness(x: Tensor, pilot: Groups, density: Density, generator: Generator) -> Tensor:
    """How much the gradient at each point changes over one random step, in the pilot's scales."""
    scales = pilot.fit.scales
    here, there = density.with_gradient(torch.cat([x, x + scales * normal(scales.shape, x, generator) / 8]))[1].chunk(2)
    return ((there - here) * scales).norm(dim=1)


def _join_the_pilot(x: Tensor, pilot: Groups, density: Density, generator: Generator) -> Tensor:
    """Whether chains from each of these points come to draw as the pilot's do."""
    joined, count = torch.zeros_like(x[:, 0], dtype=torch.bool), 4 * TRIAL_CHAINS
    if not len(x):
        return joined
    trial = Groups.at(density, x.repeat_interleave(TRIAL_CHAINS, 0), pilot.fit, pilot.finds)
    for _ in range(TRIAL_ROUNDS):
        trial, path = trajectories(trial, density, generator, TRIAL_STEPS)
        draws = (
            torch.cat([own[None, :count], each[-4:].transpose(0, 1).unflatten(0, (len(x), -1)).flatten(1, 2)])
            for own, each in ((pilot.x, path.x), (pilot.log_p, path.log_p))
        )
        joined |= first_alike(*draws)[1:] == 0
        if joined.all():
            break
    return joined


def _slabs(x: Tensor, density: Density) -> Tensor:
    """At most one point of a far wider mode around these chains, where the mass of a shell about them rises again."""
    centre, dim = x.mean(0), density.dim
    radii = WIDENING ** torch.arange(RADII, dtype=x.dtype, device=x.device)
    points = centre + radii[:, None, None] * (x[:RAYS] - centre)
    shells = density.explore(points.flatten(0, 1)).view(RADII, RAYS) + dim * radii.log()[:, None]
    shells = shells.sort(1).values[:, RAYS // 2]
    # The best shell may lie between two radii, which costs up to dim/100.
    found = (shells > shells.cummin(0).values + 2) & (shells > shells[0] - 10 - dim / 50)
    return points[shells.masked_fill(~found, -torch.inf).argmax(), : int(found.any())]
