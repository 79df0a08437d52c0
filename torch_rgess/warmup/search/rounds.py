"""One round of the search: propose starts of every kind, optimise from them, and record the new maxima."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...findings import Caution, Doubt
from ...support.sums import sum_by
from ...targets.agreement import check_during_warm_up, without_float32
from ...targets.density import Density
from ...targets.support_check import check_bounded
from ..budget import Budget
from ..population import Metrics, Population
from .exchanges import exchanged_starts
from .failures import hidden_maxima
from .importance_search import importance_starts
from .inverse_hessian import BFGS
from .line_scans import choose_bases, scan_starts
from .maxima import Maxima
from .missing_mass import TOLERATED
from .new_maxima import find_maxima
from .optimisation import Endpoints, maximise
from .proposals import SLIGHT, Region, RoundInputs, Starts
from .random_starts import random_starts, random_starts_among
from .slabs import with_slabs
from .state import CONTENT, LEADS, Search
from .symmetries import about_heaviest, with_symmetry
from .tempering import first_particles

SHRUNK = 0.5  # the share of a usual search, below which a cap puts the answer in doubt


def optimisation_round(
    search: Search, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population, Metrics]:
    """Make one round. After the last in a row, the search holds any particles to temper."""
    density, before = density.changed(within_cuts=False, within_domain=False), density.usage.rows
    region = Region.of(population, density.target, budget)
    search, starts = _proposed(search, population, region, density, budget, generator)
    ends, origins = _optimised(starts.x, starts.axes, search, density, budget), starts.origins
    heights = ends.log_p[origins < 0]
    heights = heights if search.heights is None else torch.cat([search.heights, heights])
    search = replace(search, heights=heights, usual_steps=max(search.usual_steps, float(ends.usual_steps)))
    if search.rounds == 0:  # before any maximum can be dropped as an artefact of rounding
        best = ends.log_p.argsort(descending=True, stable=True)[: max(len(ends.x) // 4, 1)]
        check_during_warm_up(density, ends.x[best[ends.log_p[best].isfinite()]])
        check_bounded(density, ends.x, ends.log_p)
    known = search.maxima and len(search.maxima)
    if budget.seeks_symmetry and not search.refuted:
        search, population, ends = with_symmetry(search, population, ends, region, density, generator)
        density = density.changed(domain=population.coordinates.domain)
    if known != (search.maxima and len(search.maxima)):  # copies were merged, and the maxima have other numbers
        origins = torch.full_like(origins, -1)

    maxima = _recorded(search.maxima, ends, origins, region, density, budget, generator)
    leads = search.leads if search.groups is None else search.groups.x[:: len(search.groups.x) // LEADS]
    if leads is not None:  # these are sent where they go, and none counts as a find
        sent = _optimised(leads, (region.scale / 100).diag().expand(len(leads), -1, -1), Search(), density, budget)
        maxima = find_maxima(density, sent, maxima, region.scale, budget, generator)
    if maxima is not None and density.usage.faults:
        hidden = hidden_maxima(maxima, ends, density)
        search = replace(
            search, hidden=[torch.cat(pair) for pair in zip(search.hidden, hidden, strict=False)] or hidden
        )
    rows, searches = density.usage.rows - before, search.searches + len(origins)
    search = replace(search, rounds=search.rounds + 1, searches=searches, rows=search.rows + rows)
    search = replace(search, maxima=None, leads=None, groups=None)
    if maxima is not None:
        maxima = replace(maxima, found_in=maxima.found_in.masked_fill(maxima.found_in == 0, search.rounds))
        population, resolved = _without_spikes(population, maxima, density)
        search, population = about_heaviest(_within_room(replace(search, maxima=resolved), budget), population)
    metrics = {"components": 0 if search.maxima is None else float((search.maxima.shares > SLIGHT).sum())}
    return *_continued(search, population, rows, density.under(population.coordinates), budget, generator), metrics


def _continued(
    search: Search, population: Population, rows: int, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Population]:
    """After a round of that many rows: whether another follows, or tempering; and whether a cap had a say in that."""
    if enough := search.suffices(density, budget):
        if budget.search_share < 1:
            shrunk = budget.search_share < SHRUNK
            population = population.noting(
                Doubt.CUT_SHORT() if shrunk else Caution.SMALLER_SEARCH(share=budget.search_share)
            )
    elif search.maxima is not None and budget.room(budget.search_part + 0.05) < 2 * rows:  # this round, and another
        return replace(search, capped=True, optimising=False), population.noting(Doubt.CUT_SHORT())
    elif not search.must_pause(budget):
        return search, population
    particles = first_particles(search, enough, population, density, budget, generator)
    return replace(search, optimising=False, particles=particles), population


def _proposed(
    search: Search, population: Population, region: Region, density: Density, budget: Budget, generator: Generator
) -> tuple[Search, Starts]:
    if (maxima := search.maxima) is None:
        own = population if search.rounds == 0 else None
        return search, random_starts(region, own, budget.optimisations(0), budget, generator)
    count = budget.optimisations(int((sum_by(maxima.ridge, maxima.shares) > CONTENT / 10).sum()))
    inputs = RoundInputs(density, budget, generator, region, maxima, search.rugged)
    bases, lacking = choose_bases(inputs), search.lacking_starts(budget)
    kinds = [
        # One that can stop at a known maximum takes few steps if it starts with that one's shape.
        random_starts_among(inputs, 3 * count)
        if budget.stops_early and not lacking
        else random_starts(region, None, max(count, 2, lacking), budget, generator),
        importance_starts(inputs, max(2 * count, 4), first=not maxima.scans.any()),
        scan_starts(inputs, bases, max(2 * count, 4)),
        exchanged_starts(inputs, max(count, 6)),
    ]
    maxima = replace(maxima, scans=maxima.scans + torch.bincount(bases, minlength=len(maxima)))
    return replace(search, maxima=maxima), Starts(*map(torch.cat, zip(*kinds, strict=True)))


def _optimised(x: Tensor, axes: Tensor, search: Search, density: Density, budget: Budget) -> Endpoints:
    ends = maximise(density, x, BFGS(axes), budget, search.maxima, usual_steps=search.usual_steps)
    return ends._replace(x=density.coordinates.into_branch(ends.x))


def _recorded(
    known: Maxima | None,
    ends: Endpoints,
    origins: Tensor,
    region: Region,
    density: Density,
    budget: Budget,
    generator: Generator,
) -> Maxima | None:
    """Add the new maxima and count the finds; then add the slabs that the optimisations passed over."""
    if (maxima := find_maxima(density, ends, known, region.scale, budget, generator)) is None:
        return None
    owner = maxima.owners(ends.x, ends.log_p)
    fell_back = (maxima.ridge[owner] == maxima.ridge[origins]) & (origins >= 0)
    found = owner[(owner >= 0) & ends.converged & ~fell_back]
    maxima = replace(maxima, arrivals=maxima.arrivals + torch.bincount(found, minlength=len(maxima)))
    return maxima if budget.search_share < SHRUNK else with_slabs(maxima, ends, region, density, budget, generator)


def _without_spikes(population: Population, maxima: Maxima, density: Density) -> tuple[Population, Maxima | None]:
    """Drop maxima that the precision cannot resolve. If they hold mass, try a higher one, or else doubt the answer."""
    dtype, heaviest = density.target.dtype, maxima.log_mass.argmax()
    spikes = maxima.unresolved(dtype)
    if not spikes.any():
        return population, maxima
    if maxima.shares[spikes].sum() > SLIGHT:
        without_float32(density, maxima.mixture.means[spikes][:1])
    lost = maxima.shares * (spikes & (maxima.level | maxima.traced))  # a funnel's tip is neither
    if (mass := float(lost.sum())) > TOLERATED:
        point = density.show(maxima.mixture.means[lost.argmax()][None])
        population = population.noting(Doubt.UNRESOLVED_MAXIMUM(point=point, mass=mass, dtype=dtype))
    elif spikes[heaviest]:
        point = density.show(maxima.mixture.means[heaviest][None])
        population = population.noting(Caution.SPIKE_DROPPED(point=point, dtype=dtype))
    return population, None if spikes.all() else maxima.select(~spikes)


def _within_room(search: Search, budget: Budget) -> Search:
    """Drop superseded ridges, and keep the heaviest maxima. The others are noted, for the verdict to count."""
    if search.maxima is not None and (superseded := search.maxima.superseded).any():
        search = replace(search, maxima=search.maxima.select(~superseded))
    if search.maxima is None or len(search.maxima) <= (room := budget.max_modes + int(search.maxima.traced.sum())):
        return search
    order = search.maxima.log_mass.argsort(descending=True, stable=True)
    rest = search.maxima.select(order[room:])
    dropped = [rest.mixture.means, rest.log_p, rest.log_mass]
    if search.dropped:
        dropped = [torch.cat(pair) for pair in zip(search.dropped, dropped, strict=True)]
    return replace(search, maxima=search.maxima.select(order[:room].sort().values), dropped=dropped)
