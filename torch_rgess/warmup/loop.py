"""The default sampler's warm-up: search, adapt, freeze. docs/method.md has it as pseudocode."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torch import Generator

from ..findings import Doubt
from ..mixtures.mixture import Mixture
from ..support.ranks import Group
from ..support.trees import portable
from ..targets.density import Density
from . import freeze, paper
from .adaptation.hamiltonian import Hamiltonian
from .adaptation.importance import Importance
from .adaptation.rounds import adaptation_round
from .adaptation.slice_steps import SliceSteps
from .adaptation.state import Adaptation
from .budget import MOST_WORK, Budget
from .hmc.groups import Groups
from .hmc.pilot import Pilot, pilot_round
from .population import Metrics, Population
from .search.connected import are_too_many, from_maxima
from .search.from_pilot import missing_mass_of_groups, search_from_pilot
from .search.rounds import optimisation_round
from .search.state import Search
from .search.symmetries import probe_symmetry
from .search.tempering import tempering_step
from .search.weighing import weigh_finds


@portable
@dataclass(frozen=True)
class Warmup:
    """Where warm-up stands. Its fields may change between releases, since another release starts it again."""

    population: Population
    pilot: Pilot | None = None  # while it runs
    search: Search | None = None  # until the mixture is frozen
    adaptation: Adaptation | None = None  # likewise, once the search has finished
    burn_in: int | None = None  # the draws that are left to drop, once each rank has its chains
    anchors: Mixture | None = None  # the modes that the frozen mixture must cover
    finished: bool = False
    stage: str = ""  # the name of the last step, in a run's history
    metrics: Metrics = field(default_factory=dict)

    def after(self, stage: str, population: Population, metrics: Metrics, **changes: Any) -> "Warmup":
        return replace(self, stage=stage, population=population, metrics=metrics, **changes)

    @property
    def optimising(self) -> bool:
        return self.search is not None and self.search.optimising

    @property
    def tempering(self) -> bool:
        return self.search is not None and self.search.particles is not None

    @property
    def adapting(self) -> bool:
        return self.adaptation is not None and not self.adaptation.finished

    @property
    def title(self) -> str:
        """What it does next, for the progress bar."""
        if self.search is not None and self.adaptation is None:
            return "searching" if self.pilot is None else "running a pilot"
        return "adapting" if self.burn_in is None else "burning in"


class Steps(Protocol):
    """Runs one step within the caps, and lets a checkpoint follow it."""

    def first_rank(self, step: Callable[[Warmup, Density, Budget, Generator], Warmup], state: Warmup) -> Warmup: ...

    def all_ranks(
        self, step: Callable[[Warmup, Density, Budget, Generator, Group], Warmup], state: Warmup
    ) -> Warmup: ...


def warm_up(state: Warmup, run: Steps) -> None:
    """Take ``state`` to the end of warm-up, from wherever it stands. Every loop's step has a cap on its rounds."""
    while state.pilot is not None:
        state = run.first_rank(_pilot, state)
    while state.search is not None:
        while state.adaptation is None:
            while state.optimising:
                state = run.first_rank(_optimise, state)
            while state.tempering:
                state = run.first_rank(_temper, state)
            state = run.first_rank(_weigh, state)  # if mass may be missing, the search goes on
        while state.adapting:
            state = run.first_rank(_adapt, state)
        state = run.first_rank(_review, state)  # if the search fell short, it starts again with more
    if state.burn_in is None:
        state = run.all_ranks(_freeze, state)
    while not state.finished:
        state = run.all_ranks(_burn_in, state)


def warm_up_as_published(state: Warmup, run: Steps) -> None:
    """The same for the paper's samplers, which have neither search nor burn-in."""
    while not state.finished:
        state = run.all_ranks(_algorithm_4, state)


def begin(population: Population, density: Density, budget: Budget, group: Group) -> Warmup:
    """The state before the first step, with all ranks' starts."""
    x, log_p = group.join(population.x, population.log_p)
    centres = density.target.space.effects is not None and density.differentiable
    pilot = Pilot() if centres or not budget.affords_covariances() else None
    return Warmup(replace(population, x=x, log_p=log_p), pilot, Search())


def ended_at_cap(state: Warmup, budget: Budget, generator: Generator, group: Group) -> Warmup:
    """End warm-up with no more calls, once a cap has stopped a step."""
    population = state.population.noting(Doubt.CUT_SHORT())
    if population.mixture is None:
        guess = state.search and state.search.candidates(population.coordinates, budget)
        x = population.coordinates.into_domain(population.x)
        population = replace(population, mixture=guess[0] if guess else freeze.unfitted(x, budget, group))
    if state.burn_in is None and (state.search is not None or state.anchors is not None):
        population = freeze.with_sampling_chains(population, budget, generator, group)
    return state.after(state.stage, population, {}, finished=True)


def _pilot(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    """A round of HMC from the starts. A mixture model goes without, since its copies need the dense search."""
    assert state.pilot is not None and state.search is not None
    search, population = state.search, state.population
    if state.pilot.groups is None and budget.seeks_symmetry:
        search, population = probe_symmetry(population, density, budget, generator)
        if population.coordinates.domain is not None:
            return state.after("pilot", population, {}, pilot=None, search=replace(search, work=MOST_WORK))
    pilot, population, metrics = pilot_round(state.pilot, population, density, budget, generator)
    if not pilot.finished:
        return state.after("pilot", population, metrics, pilot=pilot, search=search)
    return state.after("pilot", population, metrics, pilot=None, search=replace(search, groups=pilot.groups))


def _optimise(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    """A round of local optimisations. Each new maximum gets a Laplace fit or, if that is too costly, chains."""
    assert state.search is not None
    step = optimisation_round if budget.affords_covariances(state.search.work) else search_from_pilot
    search, population, metrics = step(state.search, state.population, density, budget, generator)
    if are_too_many(search, budget):
        search, population = from_maxima(search, population, density, generator)
    return state.after("optimise", population, metrics, search=search)


def _temper(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    assert state.search is not None
    search, population, metrics = tempering_step(state.search, state.population, density, budget, generator)
    return state.after("temper", population, metrics, search=search)


def _weigh(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    """Weigh what the search found, and begin to adapt unless it goes on."""
    assert state.search is not None
    if (groups := state.search.groups) is not None:  # only the chains themselves can weigh these
        population = state.population
        if state.search.scattered and state.search.rugged:  # they would show only that the best so far is one mode
            if again := _searching_again(state.search, groups, density, budget):
                return again
            population = population.noting(Doubt.SCATTERED())
        method = Hamiltonian.of(groups, may_split=not state.search.connected)
        return state.after("weigh", population, {}, adaptation=Adaptation(method))
    search, population, found = weigh_finds(state.search, state.population, density, budget, generator)
    if found is None:
        return state.after("weigh", population, {}, search=search)
    adaptation = Adaptation(Importance() if budget.spares_chains else SliceSteps(), found)
    return state.after("weigh", replace(population, mixture=found), {}, search=search, adaptation=adaptation)


def _adapt(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    assert state.adaptation is not None
    adaptation, population, metrics = adaptation_round(state.adaptation, state.population, density, budget, generator)
    return state.after("adapt", population, metrics, adaptation=adaptation)


def _review(state: Warmup, density: Density, budget: Budget, generator: Generator) -> Warmup:
    """Judge a search whose finds were weighed only in adaptation. If it fell short, search again with more."""
    assert state.search is not None and state.adaptation is not None
    search, population, method = state.search, state.population, state.adaptation.method
    if search.groups is not None and isinstance(method, Hamiltonian):
        assert population.mixture is not None and method.last is not None
        missing = missing_mass_of_groups(
            search, method.groups.finds, population.mixture.weights, method.last.correlation
        )
        if (method.stuck or missing.in_doubt) and (again := _searching_again(search, method.groups, density, budget)):
            return again
        population = missing.noted(population, budget)
    return Warmup(population, anchors=state.adaptation.anchors or population.mixture, stage="review")


def _searching_again(search: Search, groups: Groups, density: Density, budget: Budget) -> Warmup | None:
    """The state in which Laplace fits take over from these chains, if the budget has room for them."""
    assert search.starts is not None
    if budget.near_cap or not budget.affords_covariances(MOST_WORK):
        return None
    return Warmup(search.starts, search=search.resumed(density.untransformed(groups.x)[1]), stage="review")


def _freeze(state: Warmup, density: Density, budget: Budget, generator: Generator, group: Group) -> Warmup:
    draws = freeze.burn_in_length(state.population, budget)
    population = freeze.with_sampling_chains(state.population, budget, generator, group)
    return state.after("freeze", population, {}, burn_in=draws)


def _burn_in(state: Warmup, density: Density, budget: Budget, generator: Generator, group: Group) -> Warmup:
    """Drop some draws. The last are checked for mass that they lack, and the density against its reference."""
    assert state.burn_in is not None
    population, left = freeze.burn_in(state.population, state.burn_in, state.anchors, density, budget, generator, group)
    if left == 0 and not budget.near_cap:
        population = freeze.checked_against_reference(population, density, generator, group)
    metrics = {"log_density": float(population.log_p.median())} if left < state.burn_in else {}
    return state.after("burn", population, metrics, burn_in=left, finished=left == 0 or budget.near_cap)


def _algorithm_4(state: Warmup, density: Density, budget: Budget, generator: Generator, group: Group) -> Warmup:
    population, metrics = paper.Schedule(density, budget, generator, group).warm_up_step(state.population)
    if not metrics and not budget.near_cap:
        population = freeze.checked_against_reference(population, density, generator, group)
    return state.after("adapt", population, metrics, finished=not metrics)
