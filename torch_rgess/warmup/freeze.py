"""The end of adaptation: the chains that were asked for, draws that are dropped, and the last checks."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..kernels.catalog import make_kernel
from ..mixtures.mixture import Mixture
from ..mixtures.starts import overall
from ..support.randomness import resample
from ..support.ranks import Group
from ..targets.agreement import check_draws, check_during_warm_up
from ..targets.density import Density
from .budget import Budget
from .coverage import checked
from .moves import move_frozen
from .population import Population

UNFITTED_DF = 5.0  # heavy tails, for a mixture that has seen only the starts
FORGOTTEN, MAX_BURN_IN = 0.05, 32  # the correlation with its start at which a chain's draws are kept; and the most
BURN_IN_STEPS = 1024  # of leapfrog. Long trajectories owe little to the fit, and have already made warm-up's last draws
BLOCK_ELEMENTS = 2**22  # of one step's draws
OTHERS = 32  # points of each kind, beside the chains, at which the reference may be asked


def unfitted(x: Tensor, budget: Budget, group: Group) -> Mixture:
    """One component over all ranks' starts."""
    mixture = overall(x, group)
    df = torch.full_like(mixture.weights, UNFITTED_DF) if budget.sampler.family == "student" else None
    return mixture.replace(df=df)


def sampling_chains(population: Population, budget: Budget) -> int:
    """The number of chains, over all ranks, that suits the population's move."""
    return budget.fewest_chains if population.hmc is not None and population.hmc.costly else budget.chains


def with_sampling_chains(population: Population, budget: Budget, generator: Generator, group: Group) -> Population:
    """This rank's chains, evenly from warm-up's. Copies are neighbours, so nested R-hat can tell if they stay close."""
    count = sampling_chains(population, budget)
    rows = resample(torch.zeros_like(population.log_p), count, generator)[group.rows_of(count)]
    # They may still be the starts, if a cap has stopped the search.
    return replace(population, x=population.coordinates.into_domain(population.x[rows]), log_p=population.log_p[rows])


def burn_in_length(population: Population, budget: Budget) -> int:
    """The draws in which a chain forgets its start: the mixture was fitted to these very chains."""
    draws = math.log(FORGOTTEN) / math.log(min(max(population.autocorrelation, 0.3), 0.99))
    copied = population.hmc is None and sampling_chains(population, budget) > len(population.x)
    most = MAX_BURN_IN if population.hmc is None else max(BURN_IN_STEPS // population.hmc.leapfrog_steps, 2)
    return min(math.ceil(draws * (1 + copied)), most, MAX_BURN_IN)


def burn_in(
    population: Population,
    left: int,
    anchors: Mixture | None,
    density: Density,
    budget: Budget,
    generator: Generator,
    group: Group,
) -> tuple[Population, int]:
    """Drop a block of the draws that are ``left``, and check the last for mass that it lacks. Returns how many stay."""
    assert population.mixture is not None
    draws = min(left, max(min(BLOCK_ELEMENTS // (budget.chains * budget.dim), 32), 1))
    if draws == 0 or budget.near_cap:
        return population, left
    kernel = make_kernel(budget.sampler.kernel, population.mixture, budget.sampler.step_variance)
    block = move_frozen(density, kernel, population, range(draws), generator)
    population = replace(population, x=block.x[-1], log_p=block.log_p[-1])
    if draws == left and anchors is not None and block.offers is not None:
        population = checked(population, block, anchors, density, budget, generator, group)
    return population, left - draws


def checked_against_reference(
    population: Population, density: Density, generator: Generator, group: Group
) -> Population:
    """Compare the target with its reference: at the chains, around them and over the region of the starts."""
    target, mixture = density.target, population.mixture
    if target.is_plain:
        return population
    starts = [target.default_starts(OTHERS, generator)] if target.centring is None else []
    others = [population.coordinates.transform.inverse(each) for each in starts]
    if mixture is not None:
        component = mixture.pick(OTHERS, generator)
        centres = mixture.means[component]
        offsets = mixture.draw(component, generator)[0] - centres
        # Widened by as much in the log-density, whatever the dimension.
        around = [centres + offsets * math.sqrt(1 + more / target.dim) for more in (0, 4, 16)]
        # And the whole, since a long tail is covered by several components that are each narrow.
        beyond = torch.lerp(mixture.weights @ mixture.means, around[0], math.sqrt(1 + 16 / target.dim))
        others = [*around, beyond, *others]
    points = torch.cat([population.x[:0], *others])
    if check_during_warm_up(density, population.x, points[points.isfinite().all(1)], group):
        return population
    return population.noting(*group.decide(lambda: check_draws(density, population.x, screened=True)))
