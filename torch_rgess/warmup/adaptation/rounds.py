"""One round of adaptation: draw and refit, transform, restore lost modes, and cover what the mixture misses."""

from dataclasses import replace

from torch import Generator

from ...findings import Doubt
from ...mixtures.mixture import Mixture
from ...mixtures.size import floored
from ...mixtures.transport import linearised
from ...targets.density import Density
from ...targets.support_check import check_proper
from ..budget import Budget
from ..coverage import uncovered
from ..population import Metrics, Population
from ..undercoverage import NOTICEABLE, WALKED, Coverage, joined
from .method import GOOD_ACCEPTANCE, LARGE_LACK, SLIGHT_LACK, Round
from .next_method import with_next_method
from .state import Adaptation

MOST_RESTORED = 0.05  # the weight of the search's components that come back
FULL = 0.7  # the share of the room for components, beyond the search's, at which there is no more
WALK_CALLS = 1500  # the least room in a cap for which walks are begun


def adaptation_round(
    state: Adaptation, population: Population, density: Density, budget: Budget, generator: Generator
) -> tuple[Adaptation, Population, Metrics]:
    """Draw and refit, transform, restore lost modes, search for under-covered regions, and choose the next method."""
    rows, left = density.usage.rows, None if budget.warmup_steps is None else budget.warmup_steps - state.draws
    last = state.method.round(population, left, density, budget, generator)
    if last.draws:
        check_proper(density, last.population.x, last.population.log_p)
    budget = replace(budget, spent=budget.spent + density.usage.rows - rows)
    state = replace(
        state,
        method=last.method,
        anchors=last.anchors or state.anchors,
        draws=state.draws + last.draws,
        rounds=state.rounds + 1,
        acceptance=last.acceptance,
        quiet=0 if last.repaid else state.quiet + 1,
        calm=None if state.calm is None else state.calm + 1,
    )
    state, last = _transformed(state, last, density, budget, generator)
    population = replace(last.population, autocorrelation=1 - last.acceptance)
    density = density.under(population.coordinates)
    if last.recent is not None and state.anchors is not None:
        population = _with_lost_modes(population, state.anchors, generator)
    fitted = population.mixture
    if ending := state.has_converged(last, budget):
        population = state.method.finalised(population, density, budget, generator)
    # Chains stay away from what their first fit misses, and one such find leads to another.
    first, after_a_find = last.anchors is not None, state.calm == 1
    if last.recent is not None and (ending or (last.draws and (first or after_a_find))):
        state, population = _covered(state, population, fitted, last, density, budget, generator)
    slices = budget.sampler.kernel == "rgess" and population.hmc is None
    batches = state.method.jump_batches(last.acceptance, population.uncovered, float(last.log_evidence))
    population = replace(population, batches=batches if slices else None)
    state = replace(state, finished=ending and state.has_converged(last, budget))
    assert population.mixture is not None
    metrics = {
        "log_density": float(population.log_p.median()),
        "components": len(population.mixture),
        "uncovered_mass": population.uncovered,
        **last.metrics,
    }
    return *with_next_method(state, population, last, density, budget, generator), metrics


def _transformed(
    state: Adaptation, last: Round, density: Density, budget: Budget, generator: Generator
) -> tuple[Adaptation, Round]:
    """Change to a better transform, if there is one and a further round can adapt to it."""
    due = state.rounds >= state.next_transform or state.calm == 1 or state.has_converged(last, budget)
    if not (due and density.coordinates.may_transform) or replace(state, quiet=0).has_converged(last, budget):
        return state, last
    if (better := state.method.transformed(last, density, budget, generator)) is None:
        return replace(state, next_transform=2 * state.rounds), last
    transforms = density.coordinates.transform, better.population.coordinates.transform
    anchors = state.anchors and linearised(state.anchors, *transforms)
    state = replace(
        state, method=better.method, anchors=anchors, quiet=0, outlying=0.0, next_transform=state.rounds + 1
    )
    return state, better._replace(recent=None, population=better.population.without(Doubt.RIDGE_GOES_ON))


def _with_lost_modes(population: Population, anchors: Mixture, generator: Generator) -> Population:
    """Put back anchors that a refit has left uncovered, which happens to a mode with no draw in it."""
    mixture = population.mixture
    assert mixture is not None
    if (lost := uncovered(mixture, anchors, generator, population.x)).any():
        mixture = joined(mixture, anchors.select(lost), min(float(anchors.weights[lost].sum()), MOST_RESTORED))
    return replace(population, mixture=floored(mixture))


def _covered(
    state: Adaptation,
    population: Population,
    fitted: Mixture | None,
    last: Round,
    density: Density,
    budget: Budget,
    generator: Generator,
) -> tuple[Adaptation, Population]:
    """Search for under-covered regions, and give them components. If more rounds follow, they start from ``fitted``."""
    mixture = population.mixture
    assert mixture is not None and fitted is not None and last.recent is not None
    if budget.near_cap or budget.room(WALKED) < WALK_CALLS:
        return state, population.noting(Doubt.CUT_SHORT())
    coverage = Coverage(density, budget, generator, mixture, last.log_evidence)
    regions, held = coverage.search(*last.recent), coverage.deep_share(*last.recent) if last.draws else 0.0
    # Without chains, nothing else would go back to a region that is only somewhat too thin.
    found = regions.deep - held > SLIGHT_LACK or (regions.mass > LARGE_LACK and not last.draws)
    has_room = len(mixture) < budget.mixture_room
    if has_room and replace(state, calm=0 if found else state.calm).has_converged(last, budget):  # no refit follows
        regions = coverage.followed(regions, *last.recent)
        found |= regions.deep - held > LARGE_LACK
    lacking, population = regions.deep - held, replace(population, uncovered=regions.deep)
    state = replace(state, doublings=state.doublings + 1 if lacking > 0.5 else 0)
    if len(fitted) - len(state.anchors or ()) >= FULL * budget.max_components and last.acceptance < GOOD_ACCEPTANCE:
        state = replace(state, outlying=state.outlying + regions.variance_share(last.recent[0]))
    if has_room:
        mixture = regions.added_to(fitted if found and not last.last else mixture, budget.mixture_room)
        method, population = state.method.covering(
            regions, lacking * found, replace(population, mixture=mixture), generator
        )
        state = replace(state, method=method, calm=0 if found else state.calm)
    if lacking > LARGE_LACK and last.draws and state.has_converged(last, budget):
        population = population.noting(Doubt.STILL_FINDING_MASS(mass=lacking))
    # Walks see only the near end of a thin ridge, and one cap or another has kept them from following it further.
    if max(state.outlying, regions.unfollowed) > NOTICEABLE and state.has_converged(last, budget):
        population = population.noting(Doubt.RIDGE_GOES_ON())
    return state, population
