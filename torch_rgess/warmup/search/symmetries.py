"""The search's part in a symmetry: it looks for one among its maxima, and from then on keeps one copy of each."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...symmetry.fundamental_domain import FundamentalDomain
from ...symmetry.images import into_domain
from ...targets.density import Density
from ..budget import Budget
from ..population import Population
from ..symmetry.confining import brought_in, domain_around
from ..symmetry.discovery import discover, has_several, may_be_symmetric
from .inverse_hessian import BFGS
from .laplace import laplace_fits
from .optimisation import Endpoints, maximise
from .proposals import Region
from .random_starts import random_starts
from .state import Search

PROBE_STARTS = 16


def probe_symmetry(
    population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population]:
    """Try the usual layouts of a symmetry, on a few optimisations, before the search has any."""
    search, region = Search(guessed=True), Region.of(population, density.target, budget)
    if not may_be_symmetric(density, population.x, population.log_p, generator):
        return search, population
    starts = random_starts(region, population, PROBE_STARTS, budget, generator)
    ends = maximise(density, starts.x, BFGS(starts.axes), budget, steps=60 + 6 * budget.dim)
    return _with_found(Search(), population, ends.x, ends.log_p, region, density, generator)


def with_symmetry(
    search: Search, population: Population, ends: Endpoints, region: Region, density: Density, generator: Generator
) -> tuple[Search, Population, Endpoints]:
    """Take up any larger group that a round's ends show, and bring them into its fundamental domain."""
    x, log_p = ends.x, ends.log_p
    if search.maxima is not None:
        x, log_p = torch.cat([x, search.maxima.mixture.means]), torch.cat([log_p, search.maxima.log_p])
    if search.guessed or has_several(density, x, log_p):
        search, population = _with_found(search, population, x, log_p, region, density, generator)
    density = density.changed(domain=population.coordinates.domain)
    inside, uneven = brought_in(density, ends.x, ends.log_p, ends.log_p.max())
    if not uneven:
        return search, population, ends._replace(x=inside)
    # It held wherever it was tried, but not here. What was found so far stood for other copies too, so it goes.
    search = Search(search.work, searches=search.searches, refuted=True)
    return search, replace(population, coordinates=replace(population.coordinates, domain=None)), ends


def about_heaviest(search: Search, population: Population) -> tuple[Search, Population]:
    """Move the fundamental domain to lie about the heaviest maximum, if this round has found it."""
    domain, maxima = population.coordinates.domain, search.maxima
    if domain is None or maxima is None or maxima.found_in[heaviest := maxima.log_mass.argmax()[None]] < search.rounds:
        return search, population
    better = domain_around(domain.chart, domain.generators, maxima.mixture.select(heaviest))
    return (
        (search, population) if better is None or better.order != domain.order else _within(search, population, better)
    )


def _with_found(
    search: Search,
    population: Population,
    x: Tensor,
    log_p: Tensor,
    region: Region,
    density: Density,
    generator: Generator,
) -> tuple[Search, Population]:
    """Add the generators that these maxima show, and a new fundamental domain if there is call for one."""
    domain, known, maxima = population.coordinates.domain, search.generators, search.maxima
    chart, generators = discover(density, x, log_p, population.x, known, not search.guessed, generator)
    search = replace(search, generators=generators, guessed=True)
    if generators is None or (domain is not None and generators is known):
        return search, population
    top = log_p.argmax()[None]
    if maxima is not None and maxima.log_p.max() > log_p.max() - 1:
        fit = maxima.mixture.select(maxima.log_mass.argmax()[None])
    else:
        fit = laplace_fits(density, x[top], log_p[top], region.scale).as_maxima(density).mixture
    new = domain_around(chart, generators, fit) if fit.factors.isfinite().all() else None
    # Each maximum stands for its copies under the old group, which the new one must therefore hold.
    if new is None or (domain is not None and not new.refines(domain)):
        return search, population
    return _within(search, population, new)


def _within(search: Search, population: Population, domain: FundamentalDomain) -> tuple[Search, Population]:
    search = replace(
        search,
        maxima=None if search.maxima is None else search.maxima.within(domain),
        tempered=[into_domain(mixture, domain) for mixture in search.tempered],
        dropped=search.dropped and [domain.into_domain(search.dropped[0]), *search.dropped[1:]],
    )
    return search, replace(population, coordinates=replace(population.coordinates, domain=domain))
