"""Weighing all that the search found, judging how complete that is, and going on if that could help."""

from dataclasses import replace

import torch
from torch import Generator

from ...findings import Doubt
from ...mixtures.mixture import Mixture, concatenate
from ...targets.density import Density
from ..budget import Budget
from ..population import Population
from ..weigh import weigh
from .branch_cuts import with_cuts_moved
from .exchanges import with_exchanged_ridges
from .failures import doubts_about
from .missing_mass import Origins, missing_mass
from .proposals import Region, RoundInputs
from .state import CONTENT, PLAIN_ROUNDS, Search
from .widening import widened

MAX_TEMPERINGS = 3


def weigh_finds(
    search: Search, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population, Mixture | None]:
    """Also returns the components by mass, or None if the search goes on."""
    with_images = _with_images(search, population, density, budget, generator)
    mixture, origins = _pooled(with_images, density, budget)
    weighed = weigh(density, mixture, budget, generator)
    if weighed is not None and population.coordinates.branch_cuts is not None:
        population = with_cuts_moved(population, weighed)
        density = density.under(population.coordinates)
        mixture = mixture.replace(means=density.coordinates.into_branch(mixture.means))
        weighed = weigh(density, mixture, budget, generator)
    if weighed is None:
        return search, population.noting(Doubt.THIN_SUPPORT()), mixture
    origins = Origins(*(column[weighed.kept] for column in origins))
    missing, once, newest = missing_mass(search, weighed, origins, density.changed(within_domain=False), budget)
    leads = weighed.mixture.means[once & (origins.run >= 0) & (weighed.mixture.weights > CONTENT)]
    # What only tempering found, tempering can confirm, even if the optimisations have spent their budget.
    worthwhile = not search.exhausted(budget) or (len(leads) > 0 and not budget.near_cap)
    if missing.in_doubt and worthwhile and len(search.tempered) < MAX_TEMPERINGS:
        promised = max(2 * newest, search.rounds + PLAIN_ROUNDS)
        return (
            replace(search, optimising=True, promised=promised, leads=leads if len(leads) else None),
            population,
            None,
        )
    population = missing.noted(population, budget)
    if with_images.maxima is not None and with_images.maxima.unfinished:
        population = population.noting(Doubt.RIDGE_GOES_ON())
    if search.maxima is not None and search.hidden:
        population = population.noting(*doubts_about(density, search.maxima, *search.hidden))
    return search, population, weighed.mixture


def _with_images(
    search: Search, population: Population, density: Density, budget: Budget, generator: Generator
) -> Search:
    """For weighing only. Later rounds must not take the images as known, or they would follow no ridge beyond them."""
    if search.maxima is None or not search.maxima.traced.any() or budget.near_cap:
        return search
    density, region = (
        density.changed(within_cuts=False, within_domain=False),
        Region.of(population, density.target, budget),
    )
    inputs = RoundInputs(density, budget, generator, region, search.maxima, search.rugged)
    return replace(search, maxima=with_exchanged_ridges(inputs))


def _pooled(search: Search, density: Density, budget: Budget) -> tuple[Mixture, Origins]:
    """The components of every run of tempering, then the maxima's."""
    parts, device = list(search.tempered), density.target.device
    run = torch.repeat_interleave(torch.tensor([len(part) for part in parts], dtype=torch.long, device=device))
    origins = Origins(run, *[torch.zeros_like(run)] * 3)
    if search.maxima is not None and (candidates := search.candidates(density.coordinates, budget)):
        mixture, rows = candidates
        if len(traced := search.maxima.traced[rows].nonzero()[:, 0]):
            mixture = widened(mixture, traced, density.changed(within_cuts=False, within_domain=False))
        parts.append(mixture)
        columns = search.maxima.arrivals, search.maxima.finds, search.maxima.found_in
        optimised = Origins(torch.full_like(rows, -1), *(column[rows] for column in columns))
        origins = Origins(*map(torch.cat, zip(origins, optimised, strict=True)))
    return concatenate(parts, [1.0] * len(parts)), origins
