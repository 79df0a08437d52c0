"""Rounds draw by the cheapest method that works: importance draws alone, then chains of slice steps, then HMC.

HMC is on trial at first, and stays only if it does better than the mixture that it would replace.
"""

import math
from dataclasses import replace

import torch
from torch import Generator

from ...findings import Doubt
from ...kernels.split_hmc import TOLERATED_DIVERGENCES
from ...mixtures.low_rank import LowRank
from ...mixtures.tuning import WORKING
from ...support.randomness import uniform
from ...targets.density import Density
from ...transforms.transform import carried
from ..budget import Budget
from ..coverage import uncovered
from ..hmc.groups import Groups, chains_each
from ..hmc.initial_adaptation import in_typical_set
from ..population import Population
from ..undercoverage import NOTICEABLE
from ..weigh import log_mean, modes_of
from .hamiltonian import Hamiltonian
from .importance import Importance
from .method import GOOD_ACCEPTANCE, LARGE_LACK, POOR_ACCEPTANCE, Round
from .slice_steps import SliceSteps
from .state import Adaptation

# A trial of HMC costs as much as refits of this much ``SliceSteps.work``, and more for each element of the target's.
TRIAL_WORK, TRIAL_WORK_EACH = 2**27, 2**14
TRIAL_ROUNDS = 5
AS_GOOD = 0.8  # the share of a mixture's acceptance with which one Gaussian for each mode will do in its place
MOST_GROUPS = 16
MEASURING_DRAWS = 4096


def with_next_method(
    state: Adaptation, population: Population, last: Round, density: Density, budget: Budget, generator: Generator
) -> tuple[Adaptation, Population]:
    """Go on to chains where importance draws fail, and to a trial of HMC where jumps do."""
    if state.fallback is not None:
        return _judged(state, population, last, density, budget, generator)
    if budget.near_cap:
        return state, population
    method, poor = state.method, state.finished and not last.acceptance >= POOR_ACCEPTANCE
    if isinstance(method, Importance):
        # These draws follow a funnel only as far as each walk goes. Where HMC can take over, only a good fit gets a
        # second try: its rounds cost far fewer calls than a trial of HMC.
        lacks = population.uncovered > LARGE_LACK
        tries = budget.may_use_hmc and last.acceptance < GOOD_ACCEPTANCE and (lacks or state.outlying > NOTICEABLE)
        if poor or tries or (lacks and state.finished):
            state = Adaptation(SliceSteps(), state.anchors, acceptance=state.acceptance)
            population = replace(population, batches=None)
    elif isinstance(method, SliceSteps) and budget.may_use_hmc and last.draws and not state.tried_hmc:
        # The first round's jumps come from a mixture that was not yet fitted to draws.
        spent = method.work > TRIAL_WORK + TRIAL_WORK_EACH * budget.row_work
        slow = method.rounds > 1 and last.acceptance < (GOOD_ACCEPTANCE if spent else WORKING) and not state.finished
        tries = budget.sampler.gradients or poor or slow
    else:
        tries = False
    state = replace(state, tried_hmc=state.tried_hmc or tries)
    if not tries or (hmc := hmc_from_mixture(population, density, budget, generator)) is None:
        return state, population
    # What was doubted of the former mixture says nothing of this one.
    trial = Adaptation(hmc, population.mixture, fallback=(state, population))
    return trial, population.without(Doubt.UNSETTLED, Doubt.STILL_FINDING_MASS, Doubt.RIDGE_GOES_ON)


def hmc_from_mixture(
    population: Population, density: Density, budget: Budget, generator: Generator
) -> Hamiltonian | None:
    """Start a group of chains in each mode of the population's mixture; None if it has too many."""
    mixture, x = population.mixture, population.x
    assert mixture is not None
    # The heaviest component of each mode; then any that these leave uncovered, such as the slab under a spike.
    modes = modes_of(mixture, density)
    chosen = (mixture.weights * (modes == modes.unique()[:, None])).argmax(1)
    if len(chosen) > MOST_GROUPS and not budget.sampler.gradients:
        return None
    for _ in range(MOST_GROUPS // 2 - len(chosen)):
        if not (left := uncovered(mixture.select(chosen), mixture, generator)).any():
            break
        chosen = torch.cat([chosen, (mixture.weights * left).argmax()[None]])
    mixture, each = mixture.select(chosen), chains_each(x.device, len(chosen))
    own = mixture.assign(x) == torch.arange(len(mixture), device=x.device)[:, None]
    order = (own + uniform(own.shape, x, generator)).argsort(1, descending=True)
    rows = order.gather(1, torch.arange(each, device=x.device) % own.sum(1, keepdim=True).clamp_min(1))
    starts = x[rows].where(own.any(1)[:, None, None], mixture.means[:, None]).flatten(0, 1)
    fit = LowRank.diagonal(mixture.means, mixture.factors.norm(dim=2))
    return Hamiltonian.of(in_typical_set(Groups.at(density, starts, fit, torch.ones_like(chosen)), density, generator))


def _judged(
    state: Adaptation, population: Population, last: Round, density: Density, budget: Budget, generator: Generator
) -> tuple[Adaptation, Population]:
    """Go on with HMC's trial, or go back if it is no faster, would end in a doubt, or loses mass."""
    assert isinstance(method := state.method, Hamiltonian) and method.last is not None and state.fallback is not None
    (before, chains), optional = state.fallback, not (budget.sampler.gradients or budget.near_cap)
    # Where the mixture works, HMC is only tried for speed, and gets few rounds to show it.
    shown = state.finished or (state.rounds >= TRIAL_ROUNDS and last.acceptance < WORKING)
    if optional and shown and before.acceptance >= POOR_ACCEPTANCE and last.acceptance < AS_GOOD * before.acceptance:
        return before, chains
    if not state.finished:
        return state, population
    lost = _lost_share(method, chains, density, generator)
    lacked = 0.0 if before.draws else chains.uncovered  # and no chain has gone there since
    cut_off = population.findings != population.without(Doubt.MASSES_UNCHECKED).findings
    fails = method.stuck or cut_off or float(method.last.divergent.mean()) > TOLERATED_DIVERGENCES
    if optional and (fails or lost > max(LARGE_LACK, lacked)):
        return before, chains
    return state, population.noting(Doubt.HMC_LOSES_MASS(mass=lost)) if lost > LARGE_LACK else population


def _lost_share(method: Hamiltonian, other: Population, density: Density, generator: Generator) -> float:
    """The share of the mass where π/q is far above any at HMC's draws, by importance draws from another mixture."""
    assert method.last is not None and other.mixture is not None
    x = other.mixture.sample(MEASURING_DRAWS, generator)
    log_p = density.under(other.coordinates).explore(x)
    y, change = carried(x, other.coordinates.transform, density.coordinates.transform)
    fit = method.groups.fit.reweighted(torch.ones_like(method.step_sizes))
    reached = log_p + change - fit.log_prob(y) < method.last.largest_log_r + math.log(len(fit)) + 3
    lost = log_mean((log_p - other.mixture.log_prob(x)).masked_fill(reached, -torch.inf))
    return float((lost - method.last.log_masses.logsumexp(0)).sigmoid())
