"""The end of adaptation: the chains that were asked for, and draws that are dropped."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kernels.catalog import make_kernel
from ..kernels.split_hmc import SplitHMC
from ..mixtures.mixture import Mixture
from ..mixtures.starts import overall
from ..support.randomness import permutation
from ..support.trees import portable
from .context import Context
from .coverage import checked
from .stage import Outcome, Population, Stage

UNFITTED_DF = 5.0  # heavy tails, for a mixture that has seen only the starts
MAX_BURN_IN = 32  # after refinement, whose chains are already close to the target
BLOCK_ELEMENTS = 2**22  # of one step's draws


@portable
@dataclass(frozen=True)
class Freeze(Stage):
    """Hand over from the warm-up's population to the chains that were asked for."""

    name, title = "freeze", "refining"

    acceptance: float  # of jumps, under the last mixture but one
    found: Mixture  # the modes that the search found
    burn_in: int = 0  # once finished, the draws that the new chains need

    def step(self, context: Context, population: Population) -> Outcome:
        have = len(population.x)
        # The mixture was fitted to these very chains, and copies of one chain need more jumps to part.
        jumps = 4 if context.num_chains > have * context.group.size else 1.5
        stage = replace(self, burn_in=min(round(jumps / max(self.acceptance, 0.01)) + 1, MAX_BURN_IN))
        return Outcome(_as_asked(context, population), stage, True, {})


def salvaged(context: Context, stage: Stage, population: Population) -> Population:
    """Ready for sampling with no more calls, once a cap has stopped ``stage``."""
    mixture, x = population.mixture or stage.best_guess(context), context.density.target.into_domain(population.x)
    mixture = unfitted(context, x) if mixture is None else mixture
    return _as_asked(context, replace(population, x=x, mixture=mixture)).cut_short()


def unfitted(context: Context, x: Tensor) -> Mixture:
    """One component over the starts."""
    mixture = overall(x, context.group)
    df = torch.full_like(mixture.weights, UNFITTED_DF) if context.sampler.family == "student" else None
    return mixture.replace(df=df)


def _as_asked(context: Context, population: Population) -> Population:
    count, have = context.group.share_of(context.chains_under(population.tuning)), len(population.x)
    rows = permutation(have, context.generator)[torch.arange(count, device=population.x.device) % have].sort().values
    return replace(population, x=population.x[rows], log_p=population.log_p[rows])


@portable
@dataclass(frozen=True)
class Burn(Stage):
    """Draws under the frozen mixture, none of them kept. The last are checked for mass that they lack."""

    name, title = "burn", "burning in"

    draws_left: int
    found: Mixture | None = None  # the modes that a search found

    def step(self, context: Context, population: Population) -> Outcome:
        assert population.mixture is not None
        if self.draws_left == 0 or context.hurry:
            return Outcome(population, self, True, {})
        draws = min(self.draws_left, max(min(BLOCK_ELEMENTS // (context.num_chains * context.dim), 32), 1))
        if (hmc := population.tuning.hmc) is None:
            kernel = make_kernel(context.sampler.kernel, population.mixture, context.sampler.step_variance)
            block = context.cycle(kernel, population.x, population.log_p, range(draws), population.tuning.batches)
        else:
            block = context.hmc(SplitHMC(population.mixture, hmc), population.x, population.log_p, draws)
        population = replace(population, x=block.x[-1], log_p=block.log_p[-1])
        if draws == self.draws_left and self.found is not None and block.offers is not None:
            population = checked(context, population, block, self.found)
        stage = replace(self, draws_left=self.draws_left - draws)
        return Outcome(population, stage, False, {"log_density": float(population.log_p.median())})
