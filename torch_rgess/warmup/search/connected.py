"""Maxima that are too many to weigh may all lie in one connected mass, as a neural network's do.

One group of chains sets out from all of them. If those chains mix, the maxima were no modes.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...mixtures.low_rank import LowRank
from ...support.randomness import permutation, resample
from ...targets.density import Density
from ..budget import FIRST_WORK, Budget
from ..hmc.groups import Groups, chains_each
from ..hmc.initial_adaptation import in_typical_set
from ..population import Population
from .state import Search

MANY_WORK = 5 * FIRST_WORK  # of fitting every maximum, from which chains are the cheaper guess
FLATTENING = 0.25  # the power of a maximum's Laplace mass by which it gets chains


def are_too_many(search: Search, budget: Budget) -> bool:
    """Whether a search by Laplace fits should pause, for chains to set out from its maxima."""
    if search.maxima is None or search.connected is not None or not search.optimising or budget.few_calls:
        return False
    return search.rugged and not budget.affords_covariances(MANY_WORK / len(search.maxima))


def from_maxima(
    search: Search, population: Population, density: Density, generator: Generator
) -> tuple[Search, Population]:
    """Start the chains in all copies of any symmetry, which they then do without."""
    assert search.maxima is not None
    fits, coordinates = search.maxima.mixture, population.coordinates
    rows = resample(FLATTENING * search.maxima.log_mass, chains_each(fits.means.device, 1), generator)
    x = fits.means[rows]
    if coordinates.domain is not None:
        x = coordinates.imaged(x, coordinates.domain.pick(len(x), generator))
    whole = replace(population, coordinates=replace(coordinates, domain=None))
    metric = LowRank.diagonal(x[:1], fits.factors[rows].norm(dim=2).quantile(0.5, 0, keepdim=True))
    return in_one_group(
        replace(search, starts=population), x, metric, density.under(whole.coordinates), generator
    ), whole


def in_one_group(search: Search, places: Tensor, metric: LowRank, density: Density, generator: Generator) -> Search:
    """Give the search one group of chains, spread evenly over ``[n, dim]`` places."""
    count = chains_each(places.device, 1)
    x = places[permutation(count, generator) % len(places)]
    groups = Groups.at(density, x, metric, torch.full((1,), search.searches, device=x.device))
    groups = in_typical_set(groups.without(groups.broken, generator), density, generator)
    return replace(search, optimising=False, groups=groups, connected=True)
