"""The search without full covariances, in which a group of chains stands in for the Laplace fit at each maximum."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...mixtures.grouping import group_points
from ...targets.density import Density
from ..budget import Budget
from ..hmc.groups import MIXING, Groups, chains_each, first_alike
from ..hmc.initial_adaptation import in_typical_set, log_density_sd, trajectories
from ..population import Metrics, Population
from .connected import in_one_group
from .missing_mass import NOTED, TOLERATED, MissingMass
from .pilot_optimisations import MOST_MODES, OWN_STARTS, optimised_ends
from .state import Search

OUTLYING = 12.0  # median absolute deviations, or 8 sds
VALLEY = 4.0  # sds of the log-density. Between two draws of one mode it mostly rises.
TRIAL_CHAINS, TRIAL_ROUNDS, TRIAL_STEPS = 8, 3, 12  # from each maximum, to see whether they join the pilot
RAYS, RADII, WIDENING = 8, 32, 1.2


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
    # A few chains far out would spoil the fit. They are treated as maxima are: as places that may be other modes.
    strays, pilot = pilot.x[outlying := _outliers(pilot.x)].unique(dim=0), pilot.without(outlying, generator)
    ends, crowded, heights = optimised_ends(pilot, population, density, budget, generator)
    # Even the pilot's own maximum may be a spike. If it has several, its chains are of several modes, and no yardstick.
    if (ends.maximum & ends.own).sum() > 1:
        pilot = pilot.copied(pilot.log_p.argmax().expand(len(pilot.x)))
    joined = _join_the_pilot(torch.cat([strays, ends.x[ends.maximum]]), pilot, density, generator)
    strays, new = strays[~joined[: len(strays)]], ends.maximum.masked_scatter(ends.maximum, ~joined[len(strays) :])

    # Each of the pilot's chains was a search too. Groups at one mode merge later, and their finds add up.
    mine, slabs = sizes[:1] + (ends.finds * ~new).sum(), _slabs(pilot.x, density)
    places = torch.cat([slabs, others, ends.x[new], strays])
    finds = torch.cat([mine, mine.expand(len(slabs)), sizes[1:], ends.finds[new], sizes.new_ones(len(strays))])
    search = replace(search, searches=int(sizes.sum() + ends.finds.sum()), heights=heights)
    if crowded or len(places) > 2 * MOST_MODES or int(sizes.sum()) < len(pilot.x):
        places = torch.cat([places, search.groups.x])  # type: ignore[union-attr]
        return in_one_group(search, places, pilot.fit, density, generator), population, {"components": 1}
    groups = replace(pilot, finds=finds)
    if len(places):
        each = chains_each(places.device, len(finds))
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
