"""Sequential Monte Carlo from a wide reference p₀ to the target. It only proposes components; weighing comes after."""

from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.exact import RegionalSlice
from ...mixtures.em import fit_em
from ...mixtures.mixture import Mixture
from ...mixtures.moments import Fit
from ...mixtures.size import floored, with_births
from ...mixtures.starts import overall
from ...support.randomness import resample
from ...support.ranks import ALONE
from ..state import Context, Tempering

MAX_STEPS, LIGHT_STEPS = 150, 24  # past these, β goes straight to 1


def begin(
    context: Context, centre: Tensor, scales: list[Tensor], starts: tuple[Tensor, Tensor], light: bool
) -> Tempering:
    """Particles from the first of ``scales`` of which enough falls inside the support, or else the starts."""
    size = 256 if light else context.population * context.group.size
    size = max(round(size * context.effort / context.group.size), 128)
    for scale in scales:
        reference = Mixture.from_fields(centre.new_ones(1), centre[None], scale.diag()[None])
        x = reference.sample(size, context.generator)
        log_p = context.density.explore(x)
        if log_p.isfinite().sum() >= size / 16:
            break
    else:
        rows = torch.arange(size, device=centre.device) % len(starts[0])
        x, log_p = starts[0][rows], starts[1][rows]
        reference = overall(x)
    mixture = reference.replace(df=centre.new_full((1,), 10.0))
    return Tempering(reference, mixture, x[None], log_p[None], 0.0, light)


def step(context: Context, state: Tempering) -> Tempering:
    """Raise β, refit to the reweighted draws, resample, and move."""
    x, log_p, size = state.x.flatten(0, 1), state.log_p.flatten(), state.x.shape[1]
    log_reference = state.reference.log_prob(x)
    last = context.hurry or state.count >= (LIGHT_STEPS if state.light else MAX_STEPS * max(context.effort, 1))
    rise = 1 - state.beta if last else _rise(log_p - log_reference, 1 - state.beta, 0.2 if state.light else 0.4)
    beta = 1.0 if rise == 1 - state.beta else state.beta + rise
    log_weights = rise * (log_p - log_reference)
    weights = log_weights.softmax(0) * len(x)

    def tilt(x: Tensor, log_p: Tensor) -> Tensor:
        return beta * log_p + (1 - beta) * state.reference.log_prob(x)

    # A component needs some points for each dimension, and is replaced once it has next to none.
    most = min(max(size // (8 * context.dim + 16), 1), 4 if state.light else context.max_components // 4)
    mixture = state.mixture.select(state.mixture.weights > 0.5 / size)
    if len(mixture) < most:
        log_need = tilt(x, log_p) - mixture.log_prob(x)
        births = min(most - len(mixture), len(mixture) + 1, int(log_need.isfinite().sum()))
        mixture = with_births(mixture, x, log_need, births, context.generator, ALONE)
    fit = Fit(iterations=2 if state.light else 3, weights=weights, shrink=True, max_df=context.max_df)
    mixture = fit_em(x, mixture, fit)

    rows = resample(log_weights, size, context.generator)
    # Few tries, since a block lasts as long as its slowest particle and an unmoved one is no error.
    kernel = RegionalSlice(floored(mixture), tilt=tilt, max_tries=2 if state.light else 4)
    block = context.move(kernel, x[rows], log_p[rows], 2 if state.light else 3, context.density.far)
    return replace(state, mixture=mixture, x=block.x, log_p=block.log_p, beta=beta, count=state.count + 1)


def components(context: Context, state: Tempering) -> Mixture:
    """The mixture at β = 1."""
    mixture = fit_em(state.x.flatten(0, 1), state.mixture, Fit(iterations=5, shrink=True, max_df=context.max_df))
    return mixture.select(mixture.weights > 1e-6)


def _rise(log_ratio: Tensor, room: float, share: float) -> float:
    """The largest rise in β that keeps ``share`` of the finite particles' effective number."""
    log_ratio = log_ratio[log_ratio.isfinite()]
    log_ratio = log_ratio - log_ratio.max()
    rise, tiny = room, torch.finfo(log_ratio.dtype).tiny
    # Three sweeps of 17 candidates, each finer than the last, cover 290 decades to within 15%.
    for spacing in (2.0**56, 2.0**3.5, 2.0**0.22):
        rises = (rise * spacing ** -torch.arange(17, dtype=log_ratio.dtype, device=log_ratio.device)).clamp_min(tiny)
        weights = (rises[:, None] * log_ratio).clamp_min(-40).exp()
        too_far = int((weights.sum(1).square() < share * len(log_ratio) * weights.square().sum(1)).sum())
        if too_far == 0:
            return rise
        rise = float(rises[too_far - 1])
    return rise / spacing
