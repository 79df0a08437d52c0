"""The mass of each component by importance sampling."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..mixtures.mixture import Mixture
from ..support.chunks import map_chunks
from ..support.logs import log_total, relative_exp
from ..support.randomness import resample
from ..support.sums import sum_by
from .context import Context

RELIABLE = 0.1  # the effective share of importance draws above which the masses can be believed
NEGLIGIBLE = 1e-6  # less mass would not get one draw in a default run
MASS_STEPS = 30
DRAWS_EACH = 16  # for a component, where there are many
SHARERS = 32  # the components that a draw is shared among; with thousands, the rest would take most of the time


class Weighed(NamedTuple):
    mixture: Mixture  # weighted by mass, without the components that have none
    kept: Tensor  # their numbers in the mixture that was given
    x: Tensor  # the draws of all ranks
    log_p: Tensor
    log_weights: Tensor
    efficiency: float  # their effective number, as a share

    @property
    def log_evidence(self) -> Tensor:
        return self.log_weights.logsumexp(0) - math.log(len(self.x))


def weigh(context: Context, mixture: Mixture) -> Weighed | None:
    """None if no draw fell inside the support."""
    size = max(context.population * 2, DRAWS_EACH * len(mixture) // context.group.size)
    kept = torch.arange(len(mixture), device=mixture.means.device)
    # First all components alike. If the masses then turn out uneven, again, with most draws where the mass is.
    proposal = mixture.reweighted(torch.ones_like(mixture.weights))
    for again in (False, True):
        # Each component gets its due of the draws, for one that got none by chance would seem to have no mass.
        x = proposal.draw(resample(proposal.weights.log(), size, context.generator), context.generator)[0]
        x, log_p = context.group.join(x, context.density.explore(x))
        log_q, sharers, shares = _responsibilities(proposal, x)
        log_weights = log_p - log_q
        if not log_weights.isfinite().any():
            return None
        weights = log_weights.softmax(0)
        # Capped at 1/√n (Ionides 2008), so that one lucky draw in a tail does not condemn a good fit.
        capped = weights.clamp_max(len(x) ** -0.5)
        efficiency = float(capped.sum().square() / capped.square().sum() / len(x))
        mass = _masses(context, sharers, shares, proposal.weights, weights)
        # A poor fit can understate a mass by orders of magnitude, so it needs a wider margin.
        keep = mass > (NEGLIGIBLE if efficiency > RELIABLE else NEGLIGIBLE**3)
        mixture, kept = proposal.reweighted(mass).select(keep), kept[keep]
        if again or efficiency > 0.3 or len(proposal) == 1:
            break
        proposal = mixture.reweighted(mixture.weights + 0.3 / len(mixture))
    return Weighed(mixture, kept, x, log_p, log_weights, efficiency)


def _responsibilities(mixture: Mixture, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log q, ``[n]``; and each draw's likeliest components with their shares of it, ``[n, SHARERS]`` at most."""

    def shared(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        joint = mixture.log_joint(rows)
        log_q, best = log_total(joint), joint.T.topk(min(SHARERS, len(mixture)), sorted=False)
        return log_q, best.indices, relative_exp(best.values - log_q[:, None])

    return map_chunks(shared, x, rows=mixture.chunk_rows)


def _masses(context: Context, sharers: Tensor, shares: Tensor, before: Tensor, weights: Tensor) -> Tensor:
    """EM on the mixture's weights alone, from the responsibilities under the weights ``before``.

    One step gives each mode its mass. The rest hand that to whichever of the mode's components fits it best.
    """
    loop = context.graphs.loop(mass_step, before, sharers, shares, before, weights.masked_fill(weights < 1e-30, 0.0))
    first = loop.own(loop.step())
    return torch.lerp(loop.step(MASS_STEPS - 1), first, 0.02)  # a lesser fit is still a witness to its mode


def mass_step(masses: Tensor, sharers: Tensor, shares: Tensor, before: Tensor, weights: Tensor) -> Tensor:
    parts = shares * (masses / before).clamp_min(1e-30).take(sharers)
    parts = parts * (weights / parts.sum(1))[:, None]
    return sum_by(sharers.flatten(), parts.flatten(), len(before))
