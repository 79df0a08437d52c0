"""The mass of each component by importance sampling."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..mixtures.grouping import DIP, group_modes
from ..mixtures.mixture import Mixture
from ..support.chunks import map_chunks
from ..support.graphs.cache import Graphs
from ..support.logs import log_total, relative_exp
from ..support.randomness import resample
from ..support.sums import sum_by
from ..targets.density import Density
from .budget import Budget

RELIABLE = 0.1  # the effective share of importance draws above which the masses can be believed
NEGLIGIBLE = 1e-6  # less mass would not get one draw in a default run
MASS_STEPS = 30
DRAWS_EACH = 16  # for a component, where there are many
SHARERS = 32  # the components that a draw is shared among; with thousands, the rest would take most of the time


class Weighed(NamedTuple):
    mixture: Mixture  # weighted by mass, without the components that have none
    kept: Tensor  # their numbers in the mixture that was given
    x: Tensor
    log_p: Tensor
    log_weights: Tensor
    efficiency: float  # their effective number, as a share

    @property
    def log_evidence(self) -> Tensor:
        return log_mean(self.log_weights)


def log_mean(log_weights: Tensor) -> Tensor:
    """The log of the mean importance weight along the last axis, which estimates the log evidence."""
    return log_weights.nan_to_num(-math.inf, neginf=-math.inf).logsumexp(-1) - math.log(log_weights.shape[-1])


def truncated(weights: Tensor) -> Tensor:
    """Importance weights with a mean of one, after a cap at √n (Ionides 2008), so that no lucky draw takes a fit."""
    for _ in range(3):  # a draw that held nearly all leaves the others far below one
        weights = (weights / weights.mean()).clamp_max(len(weights) ** 0.5)
    return weights / weights.mean()


def modes_of(mixture: Mixture, density: Density, dip: float = DIP, together: Tensor | None = None) -> Tensor:
    """The mode that each component belongs to. A mode may reach across the fundamental domain's boundary."""
    return group_modes(mixture, density.changed(within_domain=False).explore, dip, together)


def weigh(density: Density, mixture: Mixture, budget: Budget, generator: Generator) -> Weighed | None:
    """Estimate each component's mass by importance sampling. None if no draw fell inside the support."""
    size = max(budget.population * 2, DRAWS_EACH * len(mixture))
    kept = torch.arange(len(mixture), device=mixture.means.device)
    # First all components alike. If the masses then turn out uneven, again, with most draws where the mass is.
    proposal = mixture.reweighted(torch.ones_like(mixture.weights))
    for again in (False, True):
        # Each component gets its due of the draws, for one that got none by chance would seem to have no mass.
        x = proposal.draw(resample(proposal.weights.log(), size, generator), generator)[0]
        log_p = density.explore(x)
        log_q, sharers, shares = _responsibilities(proposal, x)
        log_weights = log_p - log_q
        if not log_weights.isfinite().any():
            return None
        weights = log_weights.softmax(0)
        efficiency = float(1 / truncated(weights).square().mean())
        mass = _masses(density.graphs, sharers, shares, proposal.weights, weights)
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


def _masses(graphs: Graphs, sharers: Tensor, shares: Tensor, before: Tensor, weights: Tensor) -> Tensor:
    """EM on the mixture's weights alone, from the responsibilities under the weights ``before``.

    One step gives each mode its mass. The rest hand that to whichever of the mode's components fits it best.
    """
    loop = graphs.loop(mass_step, before, sharers, shares, before, weights.masked_fill(weights < 1e-30, 0.0))
    first = loop.own(loop.step())
    return torch.lerp(loop.step(MASS_STEPS - 1), first, 0.02)  # a lesser fit is still a witness to its mode


def mass_step(masses: Tensor, sharers: Tensor, shares: Tensor, before: Tensor, weights: Tensor) -> Tensor:
    parts = shares * (masses / before).clamp_min(1e-30).take(sharers)
    parts = parts * (weights / parts.sum(1))[:, None]
    return sum_by(sharers.flatten(), parts.flatten(), len(before))
