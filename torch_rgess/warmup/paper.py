"""Algorithm 4: refit to the chains' present positions every so many iterations."""

from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.catalog import make_kernel
from ..kernels.schedules import Block
from ..mixtures.fitters import FITTERS
from ..mixtures.linalg import identity, safe_cholesky
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.starts import kmeans_start
from .state import Context, Warmup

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


def adaptive_move(context: Context, state: Warmup, draws: int) -> tuple[Warmup, Block]:
    """Up to ``draws`` transitions, stopping at the next refit."""
    sampler, mixture = context.sampler, state.mixture
    step, into = divmod(state.draws, period(context))
    draws = min(draws, period(context) - into)
    if sampler.kernel == "gess":
        mixture, block = _two_groups(context, state.x, state.log_p, draws)
    else:
        if mixture is None or into == 0:
            mixture = refitted(context, state.x, mixture, step)
        kernel = make_kernel(sampler.kernel, widened(context, mixture), sampler.step_variance)
        block = context.move(kernel, state.x, state.log_p, draws)
    return replace(state, x=block.x[-1], log_p=block.log_p[-1], mixture=mixture, draws=state.draws + draws), block


def _two_groups(context: Context, x: Tensor, log_p: Tensor, draws: int) -> tuple[Mixture, Block]:
    """Nishihara, Murray and Adams (2014): each half moves under a t fitted to the other, which keeps it exact."""
    (first, second), (first_log_p, second_log_p) = x.tensor_split(2), log_p.tensor_split(2)
    kernel = make_kernel("gess", widened(context, refitted(context, second, None, 0)))
    one = context.move(kernel, first, first_log_p, draws)
    mixture = refitted(context, one.x[-1], None, 0)
    two = context.move(make_kernel("gess", widened(context, mixture)), second, second_log_p, draws)
    x, log_p, rejections, jumped = (torch.cat(pair, 1) for pair in zip(one[:4], two[:4], strict=True))
    return mixture, Block(x, log_p, rejections, jumped, None, one.nans + two.nans, one.capped + two.capped)


def adapt_stage(context: Context, state: Warmup) -> Warmup:
    total = DEFAULT_STEPS if context.warmup_steps is None else context.warmup_steps
    if state.draws >= total or context.hurry:
        mixture = refitted(context, state.x, None, 0) if state.mixture is None else state.mixture
        return replace(state, stage="done", mixture=mixture, metrics={})
    state, block = adaptive_move(context, state, min(total - state.draws, 32))
    assert state.mixture is not None
    metrics = {
        "log_density": float(state.log_p.median()),
        "rejections_per_draw": context.group.mean(block.rejections),
        "components": len(state.mixture),
    }
    return replace(state, metrics=metrics)
