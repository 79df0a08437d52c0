"""The paper's Algorithm 4: refit to the chains' present positions every so many iterations."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..kernels.catalog import make_kernel
from ..kernels.schedules import Block
from ..mixtures.fitters import FITTERS
from ..mixtures.linalg import identity, safe_cholesky
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.starts import kmeans_start
from ..options import Sampler
from ..support.ranks import Group
from ..targets.density import Density
from .budget import Budget
from .moves import move
from .population import Metrics, Population

DEFAULT_STEPS = 400


def widened(mixture: Mixture, sampler: Sampler) -> Mixture:
    """The mixture with the paper's Σ + rI."""
    if not sampler.added_diagonal:
        return mixture
    added = sampler.added_diagonal * identity(mixture.means)
    return mixture.replace(factors=safe_cholesky(mixture.covariances + added))


@dataclass(frozen=True)
class Schedule:
    """Its count of draws is in the population, since it may go on after warm-up."""

    density: Density
    budget: Budget
    generator: Generator
    group: Group

    def warm_up_step(self, population: Population) -> tuple[Population, Metrics]:
        """Make some of warm-up's draws. There are no metrics once none is left."""
        steps = self.budget.warmup_steps
        left = (DEFAULT_STEPS if steps is None else steps) - population.adapted_draws
        if left <= 0 or self.budget.near_cap:
            return replace(population, mixture=population.mixture or self._refitted(population.x, None, 0)), {}
        population, block = self.move(population, min(left, 32))
        assert population.mixture is not None
        return population, {
            "log_density": float(population.log_p.median()),
            "rejections_per_draw": self.group.mean(block.rejections),
            "components": len(population.mixture),
        }

    def move(self, population: Population, draws: int) -> tuple[Population, Block]:
        """Make up to ``draws`` transitions, stopping at the next refit."""
        sampler, mixture = self.budget.sampler, population.mixture
        period = sampler.refit_every * sampler.draws_per_iteration
        step, into = divmod(population.adapted_draws, period)
        draws = min(draws, period - into)
        if sampler.kernel == "gess":
            mixture, block = self._two_groups(population.x, population.log_p, draws)
        else:
            if mixture is None or into == 0:
                mixture = self._refitted(population.x, mixture, step)
            block = self._moved(mixture, population.x, population.log_p, draws)
        population = replace(population, x=block.x[-1], log_p=block.log_p[-1], mixture=mixture)
        return replace(population, adapted_draws=population.adapted_draws + draws), block

    def _moved(self, mixture: Mixture, x: Tensor, log_p: Tensor, draws: int) -> Block:
        sampler = self.budget.sampler
        kernel = make_kernel(sampler.kernel, widened(mixture, sampler), sampler.step_variance)
        return move(self.density, kernel, x, log_p, draws, self.generator)

    def _refitted(self, x: Tensor, previous: Mixture | None, step: int) -> Mixture:
        """Line 2 of Algorithm 4, before the added diagonal. Only stochastic approximation remembers ``previous``."""
        sampler = self.budget.sampler
        student = sampler.kernel == "gess" or (sampler.family == "student" and sampler.kernel != "ess")
        size = 1 if sampler.kernel in ("ess", "gess") else sampler.components or 1
        if sampler.fitter != "sa" or previous is None:
            previous = kmeans_start(x, size, 5.0 if student else None, self.generator, self.group)
        # With 50 chains a component may have fewer points than dimensions, hence the shrinkage.
        fit = Fit(self.group, iterations=20, tolerance=1e-2, shrink=True, max_df=self.budget.max_df, step=step)
        mixture = FITTERS["em" if student else sampler.fitter](x, previous, fit)
        return self.group.decide(lambda: mixture)

    def _two_groups(self, x: Tensor, log_p: Tensor, draws: int) -> tuple[Mixture, Block]:
        """Nishihara, Murray and Adams (2014): each half moves under a t fitted to the other, which keeps it exact."""
        (first, second), (first_log_p, second_log_p) = x.tensor_split(2), log_p.tensor_split(2)
        one = self._moved(self._refitted(second, None, 0), first, first_log_p, draws)
        mixture = self._refitted(one.x[-1], None, 0)
        two = self._moved(mixture, second, second_log_p, draws)
        x, log_p, rejections, jumped = (torch.cat(pair, 1) for pair in zip(one[:4], two[:4], strict=True))
        return mixture, Block(x, log_p, rejections, jumped, None, one.nans + two.nans, one.capped + two.capped)
