"""Tempering as a search that owes nothing to the optimisations. It only proposes components; weighing comes after."""

from dataclasses import replace

import torch
from torch import Generator

from ...findings import Doubt
from ...mixtures.em import fit_em
from ...mixtures.mixture import Mixture
from ...mixtures.moments import Fit
from ...mixtures.starts import overall
from ...targets.density import Density
from ...targets.support_check import check_bounded
from ..budget import Budget
from ..population import Metrics, Population
from ..symmetry.confining import brought_in
from ..weigh import RELIABLE, weigh
from .particles import Particles
from .proposals import SLIGHT, Region
from .state import Search

# Of the start. Later runs begin further down the list, where the first may have been too thinly spread.
WIDTHS = (30.0, 10.0, 3.0, 1.0, 0.3)


def first_particles(
    search: Search, enough: bool, population: Population, density: Density, budget: Budget, generator: Generator
) -> Particles | None:
    """Draws from a reference that covers the start and the maxima, if the budget has any. ``enough``: of the rounds."""
    needed = not enough or ((search.rugged or search.stalled or search.scattered) and not search.tempered)
    if search.maxima is not None and not budget.tempers(needed):
        return None
    region, light = Region.of(population, density.target, budget), False
    scales = [region.limited(region.scale * width) for width in WIDTHS[len(search.tempered) :]]
    candidates = search.candidates(density.coordinates, budget)
    if candidates and (weighed := weigh(density, candidates[0], budget, generator)):
        found, light = weighed.mixture, weighed.efficiency > RELIABLE and not search.tempered
        covering = (found.means - region.centre).abs() + 3 * found.factors.norm(dim=2)
        scales[0] = scales[0].maximum(
            covering[found.weights > SLIGHT * found.weights.max()].amax(0).minimum(region.reach)
        )
    size = budget.particles(light)
    for scale in scales:  # the first of which enough falls inside the support, or else the starts themselves
        reference = Mixture.from_fields(scale.new_ones(1), region.centre[None], scale.diag()[None])
        log_p = density.explore(x := reference.sample(size, generator))
        if log_p.isfinite().sum() >= size / 16:
            break
    else:
        rows = torch.arange(size, device=x.device) % len(population.x)
        x, log_p = population.x[rows], population.log_p[rows]
        reference = overall(x)
    return Particles(reference, reference.replace(df=x.new_full((1,), 10.0)), x[None], log_p[None], light)


def tempering_step(
    search: Search, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population, Metrics]:
    """Go down by one temperature. At the last, the search gets the mixture that was fitted on the way."""
    assert search.particles is not None
    # The particles move freely and are brought into the fundamental domain after each step, so that it gets all.
    particles = search.particles.cooled(density.changed(within_domain=False), budget, generator)
    check_bounded(density, particles.x[-1], particles.log_p[-1])
    x, uneven = brought_in(density, particles.x.flatten(0, 1), particles.log_p.flatten(), search.top(particles.log_p))
    population = population.noting(Doubt.ASYMMETRIC()) if uneven else population
    metrics = {
        "inverse_temperature": particles.beta,
        "components": len(particles.mixture),
        "log_density": float(particles.log_p[-1].median()),
    }
    if particles.beta < 1:
        return replace(search, particles=replace(particles, x=x.view_as(particles.x))), population, metrics
    mixture = fit_em(x, particles.mixture, Fit(iterations=5, shrink=True, max_df=budget.max_df, graphs=density.graphs))
    tempered = [*search.tempered, mixture.select(mixture.weights > 1e-6)]
    return replace(search, particles=None, tempered=tempered), population, metrics
