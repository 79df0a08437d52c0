"""A short run of HMC before the search, which learns a metric and a multilevel model's centring.

Chains do this and not optimisations, since a funnel's maximum holds no mass.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ...mixtures.low_rank import LowRank
from ...support.randomness import permutation
from ...support.trees import portable
from ...targets.density import Density
from ...targets.starting import spread
from ..budget import Budget
from ..population import Metrics, Population
from .centring import converted, non_centred, recentred
from .groups import Groups, chains_each
from .initial_adaptation import CALM, MAX_ROUNDS, initial_round


@portable
@dataclass(frozen=True)
class Pilot:
    groups: Groups | None = None  # one
    centring: Tensor | None = None  # of its coordinates
    rounds: int = 0
    calm: int = 0  # rounds since it arrived at the typical set
    arrived: bool = False  # at any time so far
    finished: bool = False


def pilot_round(
    pilot: Pilot, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Pilot, Population, Metrics]:
    """One round of initial adaptation. After the last, the population's starts are in the pilot's coordinates."""
    density = density.changed(centring=non_centred(density.target.space) if pilot.groups is None else pilot.centring)
    groups = pilot.groups or _at_the_starts(population.x, density, generator)
    if pilot.centring is not None:
        groups, density = recentred(groups, pilot.arrived, density, generator)
    groups, calm = initial_round(groups, torch.full_like(groups.finds, pilot.calm), density, generator)
    finished = int(calm) >= CALM or pilot.rounds + 1 >= MAX_ROUNDS or budget.near_cap
    assert groups.steps is not None
    metrics = {"log_density": float(groups.log_p.median()), "step": float(groups.steps.median())}
    centring = density.coordinates.centring
    if finished and centring is not None:
        population = _with_centring(population, groups, density)
    return (
        Pilot(groups, centring, pilot.rounds + 1, int(calm), pilot.arrived or int(calm) > 0, finished),
        population,
        metrics,
    )


def _at_the_starts(starts: Tensor, density: Density, generator: Generator) -> Groups:
    """Chains at the starts, or at their image near the origin where that is higher, as it is under a vague prior."""
    count, rows = chains_each(starts.device, 1), permutation(len(starts), generator)
    given = converted(density.target, starts[rows[: 4 * count]], None, density.coordinates.centring)
    centre, scale = spread(given)
    x = given[torch.arange(count, device=given.device) % len(given)].nan_to_num(0.0, 0.0, 0.0)
    near = ((x - centre) / scale.clamp_min(1)).clamp(-2, 2)
    x = near.where((density.explore(near) > density.explore(x))[:, None], x)
    groups = Groups.at(density, x, LowRank.diagonal(centre[None], spread(x)[1][None]), rows.new_zeros(1))
    return groups.without(groups.broken, generator)


def _with_centring(population: Population, groups: Groups, density: Density) -> Population:
    """The starts in the density's coordinates. A chain of the pilot stands in for one that is lost to rounding."""
    x = converted(density.target, population.x, None, density.coordinates.centring)
    log_p = density.explore(x.nan_to_num(0.0, 0.0, 0.0))
    kept, rows = log_p.isfinite() & x.isfinite().all(1), torch.arange(len(x), device=x.device) % len(groups.x)
    x, log_p = x.where(kept[:, None], groups.x[rows]), log_p.where(kept, groups.log_p[rows])
    return replace(population, x=x, log_p=log_p, coordinates=density.coordinates)
