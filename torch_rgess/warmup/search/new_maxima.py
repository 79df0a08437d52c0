"""From the ends of optimisations to one Gaussian for each distinct maximum, and more along any ridge through it."""

import math

import torch
from torch import Generator, Tensor

from ...support.randomness import uniform
from ...targets.density import Density
from ..budget import Budget
from .laplace import laplace_fits
from .maxima import Maxima
from .optimisation import Endpoints, largest_fall, unconverged_fall
from .ridges import with_ridges

FIRST_BATCH = 8  # on a GPU, where fitting one maximum several times costs less than another pass
MOST_STOPPED = 32  # that are fitted in a round
BATCH_ELEMENTS = 2**22  # of the [maxima, dim, dim] matrices that are fitted at once


def find_maxima(
    density: Density, ends: Endpoints, known: Maxima | None, scale: Tensor, budget: Budget, generator: Generator
) -> Maxima | None:
    """Add to ``known`` a fit for each of ``ends`` that none explains, and that is high enough to matter."""
    x, log_p, arrived = ends[:3]
    dim = x.shape[1]
    # The measure is a typical maximum: the very highest may be a spike with no mass, such as a funnel's tip.
    best = float(log_p[log_p.isfinite()].quantile(0.75)) if log_p.isfinite().any() else -math.inf
    best = best if known is None else float(known.log_p[known.log_mass.argmax()])
    waiting = (
        log_p.isfinite()
        & (log_p > best - torch.where(arrived, largest_fall(dim), unconverged_fall(dim)))
        & (x.abs().amax(1) < 1e30)
    )
    # Optimisations that do not arrive each end in a place of their own, and a few of those tell as much as all.
    keys = uniform((len(x),), x, generator).masked_fill(log_p == log_p.max(), 2).masked_fill(arrived | ~waiting, -1)
    waiting &= arrived | (keys >= keys.topk(min(MOST_STOPPED, len(x))).values[-1])
    batch = FIRST_BATCH if density.graphs.enabled else 1
    for _ in range(len(x)):  # each pass takes at least one from the queue
        if known is not None:
            waiting &= known.owners(x, log_p) < 0
        if not waiting.any():
            break
        # The highest, then others at random: the many optimisations of one maximum leave the queue together.
        keys = (uniform((len(x),), x, generator) + arrived).masked_fill(~waiting, -1)
        keys.index_fill_(0, log_p.masked_fill(~waiting, -torch.inf).argmax(0, keepdim=True), 3)
        chosen = keys.topk(min(batch, int(waiting.sum()))).indices
        waiting.index_fill_(0, chosen, False)
        fits = laplace_fits(density, x[chosen], log_p[chosen], scale)
        if len(distinct := _distinct(new := fits.as_maxima(density), known).nonzero()[:, 0]):
            known = new.select(distinct) if known is None else known.followed_by(new.select(distinct))
            known = with_ridges(known, fits.only(distinct), density, budget)
        batch = min(2 * batch, max(BATCH_ELEMENTS // dim**2, 1))
    return known


def _distinct(new: Maxima, known: Maxima | None) -> Tensor:
    """Which ``new`` fits are finite, and distinct from each other and from the ``known``."""
    close = new.distances(new.mixture.means) < 1
    distinct = ~(close & close.T).triu(1).any(0) & new.is_finite
    return distinct if known is None else distinct & (known.owners(new.mixture.means, new.log_p) < 0)
