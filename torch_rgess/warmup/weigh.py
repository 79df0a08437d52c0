"""The mass of each component by importance sampling, and chains placed to match."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.exact import RegionalSlice
from ..mixtures.em import fit_em
from ..mixtures.grouping import sum_by
from ..mixtures.moments import Fit
from ..mixtures.size import floored
from ..support.randomness import resample
from .state import Context, Found, Warmup

RELIABLE = 0.1  # the effective share of importance draws above which the masses can be believed
NEGLIGIBLE = 1e-6  # less mass would not get one draw in a default run
SETTLE_ROUNDS = 5
MASS_STEPS = 30


class Weighed(NamedTuple):
    found: Found  # weighted by mass, without the components that have none
    x: Tensor  # the draws of all ranks
    log_p: Tensor
    log_weights: Tensor
    efficiency: float  # their effective number, as a share


def weigh(context: Context, found: Found) -> Weighed | None:
    """None if no draw fell inside the support."""
    mixture = found.mixture
    size = max(context.population * 2, min(64 * len(mixture), 8192) // context.group.size)
    # First all components alike. If the masses then turn out uneven, again, with most draws where the mass is.
    proposal = mixture.reweighted(torch.ones_like(mixture.weights))
    for again in (False, True):
        x = proposal.sample(size, context.generator)
        x, log_p = context.group.join(x, context.density.explore(x))
        joint = proposal.log_joint(x)
        log_weights = log_p - joint.logsumexp(0)
        if not log_weights.isfinite().any():
            return None
        weights = log_weights.softmax(0)
        # Capped at 1/√n (Ionides 2008), so that one lucky draw in a tail does not condemn a good fit.
        capped = weights.clamp_max(len(x) ** -0.5)
        efficiency = float(capped.sum().square() / capped.square().sum() / len(x))
        mass = _masses(joint.softmax(0), proposal.weights, weights)
        # A poor fit can understate a mass by orders of magnitude, so it needs a wider margin.
        keep = mass > (NEGLIGIBLE if efficiency > RELIABLE else NEGLIGIBLE**3)
        found = Found(proposal.reweighted(mass).select(keep), found.hits[keep])
        if again or efficiency > 0.3 or len(proposal) == 1:
            break
        proposal = found.mixture.reweighted(found.mixture.weights + 0.3 / len(found.mixture))
    return Weighed(found, x, log_p, log_weights, efficiency)


def _masses(shares: Tensor, before: Tensor, weights: Tensor) -> Tensor:
    """EM on the mixture's weights alone, from ``[K, n]`` responsibilities under the weights ``before``.

    One step gives each mode its mass. The rest hand that to whichever of the mode's components fits it best.
    """
    first = mass = shares @ weights
    for _ in range(MASS_STEPS):
        ratio = mass / before
        mass = ratio * (shares @ (weights / (ratio @ shares).clamp_min(1e-30)))
    return torch.lerp(mass, first, 0.02)  # a lesser fit is still a witness to its mode


def place(context: Context, weighed: Weighed, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    rows = resample(log_weights, context.population, context.generator)
    return weighed.x[rows], weighed.log_p[rows]


def settle(context: Context, state: Warmup) -> Warmup:
    """Weigh, and place the chains. While the weights are unreliable, first fit each mode to chains of its own.

    Resampling by poor weights would empty real modes, which would then never get the better fit that they need.
    """
    assert state.found is not None
    weighed = weigh(context, state.found)
    if weighed is None:
        rows = torch.arange(context.population, device=state.x.device) % len(state.x)
        mixture = floored(state.found.mixture)
        return replace(state, stage="refine", count=0, x=state.x[rows], log_p=state.log_p[rows], mixture=mixture)
    found = weighed.found
    modes = context.modes_of(found.mixture)
    metrics = {"components": len(found.mixture), "importance_efficiency": weighed.efficiency}
    stalled = state.count >= SETTLE_ROUNDS or (state.count > 1 and weighed.efficiency < 1.2 * state.score)
    if weighed.efficiency > RELIABLE or modes.max() == 0 or stalled or context.hurry:
        x, log_p = place(context, weighed, weighed.log_weights)
        # From here on ``found`` is the list of what must not be lost: the heaviest component of each mode.
        weights = found.mixture.weights
        heaviest = ((modes[:, None] == modes) & (weights[:, None] < weights)).sum(1) == 0
        anchors = Found(found.mixture.select(heaviest), found.hits[heaviest])
        mixture = floored(found.mixture)
        return replace(
            state, stage="refine", count=0, x=x, log_p=log_p, found=anchors, mixture=mixture, metrics=metrics
        )

    labels = modes[found.mixture.assign(weighed.x)]
    mass = sum_by(labels, weighed.log_weights.softmax(0), len(modes)).clamp_min(1e-300)
    # The fourth root gives a mode that seems 10,000 times lighter a tenth as many chains.
    x, log_p = place(context, weighed, weighed.log_weights - 0.75 * mass.log()[labels])
    flattened = found.mixture.reweighted(found.mixture.weights * sum_by(modes, found.mixture.weights)[modes] ** -0.75)
    block = context.move(RegionalSlice(floored(flattened), jumps=False, max_tries=8), x, log_p, 8, context.density.far)
    fit = Fit(context.group, iterations=5, shrink=True, max_df=context.max_df)
    found = Found(fit_em(block.x[2:].flatten(0, 1), flattened, fit), found.hits)
    return replace(state, count=state.count + 1, found=found, score=weighed.efficiency, metrics=metrics)
