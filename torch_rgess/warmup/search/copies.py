"""The search's part in a symmetry: it looks for one among its maxima, and from then on keeps one copy of each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.trees import portable
from ...symmetry.fundamental_domain import FundamentalDomain
from ...symmetry.images import into_domain
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..symmetry.confining import brought_in, domain_around
from ..symmetry.discovery import discover, has_several, may_be_symmetric
from .inverse_hessian import BFGS
from .laplace import laplace_fits
from .optimisation import Endpoints, maximise
from .proposals import Region
from .random_starts import random_starts
from .record import Record

PROBE_OPTIMISATIONS = 16


@portable
@dataclass(frozen=True)
class Probe(Stage):
    """Before a warm-up that does not begin with the search: is this a mixture model, which needs the search?"""

    name, title = "probe", "climbing"

    record: Record = Record()

    def step(self, context: Context, population: Population) -> Outcome:
        region = Region.of(context, population)

        def probed() -> tuple[Tensor | None, FundamentalDomain | None]:
            if not may_be_symmetric(context, population.x, population.log_p):
                return None, None
            starts = random_starts(context, region, population, PROBE_OPTIMISATIONS, first=True)
            ends = maximise(context.density, starts.x, BFGS(starts.axes), rounds=60 + 6 * context.dim)
            return _found(context, Record(), None, ends.x, ends.log_p, population.x, region, guess=True)

        generators, domain = context.group.decide(probed)
        return Outcome(replace(population, domain=domain), Probe(Record(generators=generators, guessed=True)), True, {})


def with_symmetry(
    context: Context, population: Population, record: Record, endpoints: Endpoints, region: Region
) -> tuple[Population, Record, Endpoints]:
    """After a round's optimisations: any larger group that they show, and the maxima within its fundamental domain."""
    if not context.seeks_symmetry or record.refuted:
        return population, record, endpoints
    x, log_p = endpoints.x, endpoints.log_p
    if record.maxima is not None:
        x, log_p = torch.cat([x, record.maxima.mixture.means]), torch.cat([log_p, record.maxima.log_p])
    if record.guessed or context.group.decide(lambda: has_several(context, x, log_p)):
        before = record
        generators, domain = context.group.decide(
            lambda: _found(context, before, population.domain, x, log_p, population.x, region, not before.guessed)
        )
        record = replace(record, generators=generators, guessed=True)
        if domain is not None:
            population, record = _within(context, population, record, domain)
    inside, uneven = brought_in(context, endpoints.x, endpoints.log_p)
    if not uneven:
        return population, record, endpoints._replace(x=inside)
    # It held wherever it was tried, but not here. What was found so far stood for other copies too, so it goes.
    context.density.target.confine(None)
    return replace(population, domain=None), Record(optimisations=record.optimisations, refuted=True), endpoints


def about_heaviest(context: Context, population: Population, record: Record) -> tuple[Population, Record]:
    """With the fundamental domain about the heaviest maximum, if this round has found it."""
    domain, maxima = population.domain, record.maxima
    if (
        domain is None
        or maxima is None
        or maxima.found_in[heaviest := maxima.log_mass.argmax()[None]] < record.rounds_done
    ):
        return population, record
    better = domain_around(domain.chart, domain.generators, maxima.mixture.select(heaviest))
    if better is None or better.order != domain.order:
        return population, record
    return _within(context, population, record, better)


def _found(
    context: Context,
    record: Record,
    domain: FundamentalDomain | None,
    x: Tensor,
    log_p: Tensor,
    starts: Tensor,
    region: Region,
    guess: bool,
) -> tuple[Tensor | None, FundamentalDomain | None]:
    """All generators, and a new fundamental domain if there is call for one."""
    chart, generators = discover(context, x, log_p, starts, record.generators, guess)
    if generators is None or (domain is not None and generators is record.generators):
        return generators, None
    top = log_p.argmax()[None]
    if record.maxima is not None and record.maxima.log_p.max() > log_p.max() - 1:
        peak = record.maxima.mixture.select(record.maxima.log_mass.argmax()[None])
    else:
        peak = laplace_fits(context.density, x[top], log_p[top], region.scale).mixture
    new = domain_around(chart, generators, peak) if peak.factors.isfinite().all() else None
    # Each maximum stands for its copies under the old group, which the new one must therefore hold.
    return generators, new if new is not None and (domain is None or new.refines(domain)) else None


def _within(
    context: Context, population: Population, record: Record, domain: FundamentalDomain
) -> tuple[Population, Record]:
    context.density.target.confine(domain)
    record = replace(
        record,
        maxima=None if record.maxima is None else record.maxima.within(domain),
        tempered=[into_domain(mixture, domain) for mixture in record.tempered],
        dropped=record.dropped and [domain.into_domain(record.dropped[0]), *record.dropped[1:]],
    )
    return replace(population, domain=domain), record
