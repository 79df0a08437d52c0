"""Improving the mixture on draws of the exact kernel, until a refit gains nothing."""

from dataclasses import replace

import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.exact import RegionalSlice
from ..mixtures.fitters import FITTERS
from ..mixtures.mixture import Mixture, concatenate
from ..mixtures.moments import Fit
from ..mixtures.size import choose, floored
from .state import Context, Warmup

MAX_ROUNDS = 24
SMALL_GAIN = 0.02  # held-out log-likelihood per point: worth a few percent of speed at most
GOOD_ACCEPTANCE = 0.75  # of jumps; a perfect fit would be less than twice as fast
UNSETTLED_GAIN = 0.15


def refine_stage(context: Context, state: Warmup) -> Warmup:
    """One round: draw, refit on three quarters of the chains, and keep what the other quarter likes best."""
    mixture, found, group = state.mixture, state.found, context.group
    assert mixture is not None and found is not None
    if context.sampler.family == "gaussian":
        mixture = mixture.replace(df=None)
    # A covariance fitted to n draws is about d²/4n from the truth in KL.
    draws = min(max(3 * context.dim**2 // (context.population * group.size), 6), 48)
    if context.warmup_steps is not None:
        draws = min(max(draws, context.warmup_steps // MAX_ROUNDS), context.warmup_steps - state.draws)
    block = context.move(RegionalSlice(mixture, max_tries=12), state.x, state.log_p, draws)
    _check_proper(context, block.x[-1])
    acceptance = group.mean(block.jumped)

    # The first draws still show where the chains were put, or the last mixture's faults.
    fresh = [field[draws // 3 :][:: max(draws // 48, 1)] for field in (block.x, block.log_p)]
    x, log_p = [torch.cat(pair) for pair in zip(state.pool, fresh, strict=True)] if state.pool else fresh
    cut = 3 * x.shape[1] // 4
    # Neighbours may be copies of one draw; whole runs of them are held out, spread over the population.
    order = (torch.arange(x.shape[1], device=x.device) // 16 % 4 == 3).argsort(stable=True)
    fit = Fit(group, iterations=10, tolerance=2e-3, shrink=True, max_df=context.max_df, step=state.count)
    room = (context.sampler.components or context.max_components) - len(mixture)
    births = min(max(len(mixture) // 2, 3), room) if acceptance < GOOD_ACCEPTANCE else 0
    choice = choose(
        mixture,
        x[:, order[:cut]].flatten(0, 1),
        log_p[:, order[:cut]].flatten(),
        fresh[0][:, order[cut:]].flatten(0, 1),
        lambda points, start: FITTERS[context.sampler.fitter](points, start, fit),
        births,
        context.generator,
        group,
    )
    fitted = group.decide(lambda: floored(_with_lost_modes(context, choice.mixture, found.mixture)))

    quiet = state.quiet + 1 if choice.gain < SMALL_GAIN else 0
    state = replace(
        state,
        x=block.x[-1],
        log_p=block.log_p[-1],
        mixture=fitted,
        pool=fresh,
        count=state.count + 1,
        draws=state.draws + draws,
        quiet=quiet,
        metrics={
            "log_density": float(block.log_p[-1].median()),
            "jump_acceptance": acceptance,
            "rejections_per_draw": group.mean(block.rejections),
            "components": len(fitted),
        },
    )
    if context.warmup_steps is not None:
        finished = state.draws >= context.warmup_steps
    else:
        # The worse the fit, the more slowly chains reach what it misses, and the longer a lull must last.
        patience = 0 if acceptance > GOOD_ACCEPTANCE else 1 if acceptance > 0.6 else 2 if acceptance > 0.4 else 3
        settled = quiet >= patience and choice.gain < 2 * SMALL_GAIN
        finished = settled or state.count >= MAX_ROUNDS * max(context.effort, 1)
        if finished and choice.gain > UNSETTLED_GAIN:
            doubt = (
                "Warm-up did not settle: the chains were still reaching new ground when it ended. The target may be "
                "improper, so check that every parameter is bounded by a prior or the data; or raise warmup_steps."
            )
            state = replace(state, doubts=[*state.doubts, doubt])
    return replace(state, stage="freeze", pool=[]) if finished or context.hurry else state


def _with_lost_modes(context: Context, mixture: Mixture, found: Mixture) -> Mixture:
    """Put back explored components that a refit has left uncovered, which happens to a mode with no chain in it."""
    probes = 16
    component = torch.arange(len(found), device=found.means.device).repeat_interleave(probes)
    x = found.draw(component, context.generator)[0]
    own = found.log_joint(x).gather(0, component[None])[0]
    uncovered = (own - mixture.log_prob(x)).view(-1, probes).median(1).values > 3 + context.dim**0.5
    lost = uncovered & (found.weights > 1e-5)
    if not lost.any():
        return mixture
    returning = found.select(lost)
    if mixture.df is None:
        returning = returning.replace(df=None)
    return concatenate([mixture, returning], [1.0, min(float(found.weights[lost].sum()), 0.01)])


def _check_proper(context: Context, z: Tensor) -> None:
    # Flat in a positive parameter means growing in its log, until the overflow looks like a wall.
    size = context.density.target.constrain(z[:: max(len(z) // 64, 1)]).abs().amax(1)
    limit = torch.finfo(context.density.target.dtype).max ** 0.8
    if context.group.mean((size > min(limit, 1e100)) | size.isnan()) > 0.5:
        raise InputError(
            "The target looks improper: its chains drift to infinity. Give every parameter a proper prior or bounds."
        )
