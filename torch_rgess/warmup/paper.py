"""Algorithm 4: refit to the chains' present positions every so many iterations."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kernels.catalog import make_kernel
from ..kernels.schedules import Block
from ..mixtures.fitters import FITTERS
from ..mixtures.linalg import identity, safe_cholesky
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.starts import kmeans_start
from ..support.trees import portable
from .context import Context
from .stage import Outcome, Population, Stage

DEFAULT_STEPS = 400


def period(context: Context) -> int:
    """Draws between refits."""
    return context.sampler.refit_every * context.sampler.draws_per_iteration


def refitted(context: Context, x: Tensor, previous: Mixture | None, step: int) -> Mixture:
    """Line 2 of Algorithm 4, before the added diagonal. Only stochastic approximation remembers ``previous``."""
    sampler = context.sampler
    student = sampler.kernel == "gess" or (sampler.family == "student" and sampler.kernel != "ess")
    size = 1 if sampler.kernel in ("ess", "gess") else sampler.components or 1
    if sampler.fitter != "sa" or previous is None:
        previous = kmeans_start(x, size, 5.0 if student else None, context.generator, context.group)
    # With 50 chains a component may have fewer points than dimensions, hence the shrinkage.
    fit = Fit(context.group, iterations=20, tolerance=1e-2, shrink=True, max_df=context.max_df, step=step)
    mixture = FITTERS["em" if student else sampler.fitter](x, previous, fit)
    return context.group.decide(lambda: mixture)


def widened(context: Context, mixture: Mixture) -> Mixture:
    """Σ + rI."""
    if not context.sampler.added_diagonal:
        return mixture
    added = context.sampler.added_diagonal * identity(mixture.means)
    return mixture.replace(factors=safe_cholesky(mixture.covariances + added))


def adaptive_move(context: Context, population: Population, draws: int) -> tuple[Population, Block]:
    """Up to ``draws`` transitions, stopping at the next refit."""
    sampler, mixture = context.sampler, population.mixture
    step, into = divmod(population.adapted_draws, period(context))
    draws = min(draws, period(context) - into)
    if sampler.kernel == "gess":
        mixture, block = _two_groups(context, population.x, population.log_p, draws)
    else:
        if mixture is None or into == 0:
            mixture = refitted(context, population.x, mixture, step)
        kernel = make_kernel(sampler.kernel, widened(context, mixture), sampler.step_variance)
        block = context.move(kernel, population.x, population.log_p, draws)
    population = replace(population, x=block.x[-1], log_p=block.log_p[-1], mixture=mixture)
    return replace(population, adapted_draws=population.adapted_draws + draws), block


def _two_groups(context: Context, x: Tensor, log_p: Tensor, draws: int) -> tuple[Mixture, Block]:
    """Nishihara, Murray and Adams (2014): each half moves under a t fitted to the other, which keeps it exact."""
    (first, second), (first_log_p, second_log_p) = x.tensor_split(2), log_p.tensor_split(2)
    kernel = make_kernel("gess", widened(context, refitted(context, second, None, 0)))
    one = context.move(kernel, first, first_log_p, draws)
    mixture = refitted(context, one.x[-1], None, 0)
    two = context.move(make_kernel("gess", widened(context, mixture)), second, second_log_p, draws)
    x, log_p, rejections, jumped = (torch.cat(pair, 1) for pair in zip(one[:4], two[:4], strict=True))
    return mixture, Block(x, log_p, rejections, jumped, None, one.nans + two.nans, one.capped + two.capped)


@portable
@dataclass(frozen=True)
class Adapt(Stage):
    """Its count of draws is in the population, since Algorithm 4 may go on after warm-up."""

    name, title = "adapt", "adapting"

    def step(self, context: Context, population: Population) -> Outcome:
        left = (DEFAULT_STEPS if context.warmup_steps is None else context.warmup_steps) - population.adapted_draws
        if left <= 0 or context.hurry:
            mixture = refitted(context, population.x, None, 0) if population.mixture is None else population.mixture
            return Outcome(replace(population, mixture=mixture), self, True, {})
        population, block = adaptive_move(context, population, min(left, 32))
        assert population.mixture is not None
        metrics = {
            "log_density": float(population.log_p.median()),
            "rejections_per_draw": context.group.mean(block.rejections),
            "components": len(population.mixture),
        }
        return Outcome(population, self, False, metrics)
