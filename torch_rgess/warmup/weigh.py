"""The mass of each component by importance sampling."""

from typing import NamedTuple

import torch
from torch import Tensor

from .context import Context
from .found import Found

RELIABLE = 0.1  # the effective share of importance draws above which the masses can be believed
NEGLIGIBLE = 1e-6  # less mass would not get one draw in a default run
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
