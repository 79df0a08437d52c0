"""The state from which a run sets out, on each route through warm-up."""

from dataclasses import replace
from typing import Literal

from torch import Generator

from ..findings import Caution, Doubt, Finding
from ..mixtures.mixture import Mixture
from ..options import Sampler
from ..support.ranks import Group
from ..targets.density import Density
from ..warmup.budget import Budget
from ..warmup.freeze import unfitted
from ..warmup.given import with_tuning
from ..warmup.loop import Warmup, begin
from ..warmup.population import Population
from ..warmup.search.branch_cuts import MAX_DRAWS, with_cuts_around
from .request import Request
from .state import State

GIVEN_BURN_IN = 100  # under a given mixture, unless warmup_steps says otherwise

Route = Literal["search", "paper", "given", "none"]
"""The default sampler's warm-up; Algorithm 4; only a burn-in, under the user's mixture; or no warm-up."""


def first_state(
    request: Request,
    route: Route,
    starts: Population,
    density: Density,
    budget: Budget,
    generator: Generator,
    group: Group,
) -> State:
    """Set up the route's warm-up. ``starts`` holds any mixture that is given."""
    population = starts.noting(*_notices(request.sampler, route, mixture := starts.mixture))
    if route == "none":
        return State(replace(population, mixture=unfitted(population.x, budget, group)), None, goal=0)
    if mixture is None:
        warmup = begin(population, density, budget, group) if route == "search" else Warmup(population)
        return State(warmup.population, warmup, goal=0)
    if request.mixture is not None:
        tuning, own_starts = request.mixture.tuning, request.init is None
        population = with_tuning(population, tuning, own_starts, density, budget, generator, group)
    if population.coordinates.branch_cuts is not None:
        population = with_cuts_around(population, group.decide(lambda: mixture.sample(MAX_DRAWS, generator)))
    draws = GIVEN_BURN_IN if request.warmup_steps is None else request.warmup_steps
    return State(population, Warmup(population, burn_in=draws), goal=0)


def _notices(sampler: Sampler, route: Route, mixture: Mixture | None) -> list[Finding]:
    """The warnings that the settings alone call for."""
    findings = [Doubt.BIASED_KERNEL()] * (sampler.kernel == "published")
    findings += [Caution.NOT_SEARCHED()] * (route in ("paper", "none"))
    findings += [Caution.KEPT_ADAPTING()] * (route == "paper" and sampler.keep_adapting and sampler.kernel != "gess")
    if mixture is not None and sampler.kernel in ("ess", "gess"):
        gaussian = sampler.kernel == "ess"
        if len(mixture) > 1 or (gaussian and mixture.df is not None):
            findings.append(Caution.MERGED_MIXTURE(kernel=sampler.kernel, kind="Gaussian" if gaussian else "component"))
    return findings
