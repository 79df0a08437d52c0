"""Fitting each group's Gaussian to HMC's recent draws, and the transform under which Gaussians fit them best."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank, own_rows
from ...transforms.transform import Transform, carried, carried_gradients
from ..transforms.fit_bending import fit_bending
from ..transforms.fit_rescaling import fit_rescalings

ROWS, ELEMENTS = 4096, 2**22  # the most that transforms are fitted to
GAIN = 0.25  # in the held-out log-likelihood of a draw, for which a transform is worth its time


class Pool(NamedTuple):
    """Draws and their gradients, ``[K, n, draws, dim]`` each."""

    x: Tensor
    gradient: Tensor

    def under(self, before: Transform, after: Transform) -> "Pool":
        x = carried(self.x, before, after)[0]
        return Pool(x, carried_gradients(x, self.gradient, before, after))


def fitted(pool: Pool, before: LowRank, generator: Generator) -> LowRank:
    """Fit to draws and their gradients. The mean x̄ + Σḡ is exact for a Gaussian, and ḡ is 0 for any target."""
    x, gradient = (each.flatten(1, 2) for each in pool)
    mean, pull = x.mean(1), gradient.mean(1)
    fit = fit_fisher(x - mean[:, None], gradient - pull[:, None], before, generator)
    shift = fit.spread(torch.arange(len(fit), device=x.device), pull)
    # At a wall ḡ is not 0, and may be large; the noise that this removes is a small part of an sd.
    limit = 4 * x.std(1) / math.sqrt(x.shape[1] / 4)
    return fit.replace(means=mean + shift.clamp(-limit, limit))


def better_transform(pool: Pool, current: Transform, fit: LowRank, generator: Generator) -> Transform | None:
    """The best transform by a third of the chains, of those fitted to the rest; None unless it beats ``current``."""
    every = math.ceil(max(pool.x[..., 0].numel() / ROWS, pool.x.numel() / ELEMENTS))
    x, gradient = (each.flip(2)[:, :, ::every] for each in pool)
    cut = 2 * x.shape[1] // 3
    train, held_out = Pool(x[:, :cut], gradient[:, :cut]), x[:, cut:]
    if not (candidates := list(_candidates(train, current))):
        return None
    labels = torch.arange(len(fit), device=x.device).repeat_interleave(held_out[0, ..., 0].numel())

    def log_likelihoods(transform: Transform) -> Tensor:
        own, (y, change) = (
            fitted(train.under(current, transform), fit, generator),
            carried(held_out, current, transform),
        )
        log_q = own_rows(own.log_components(own.distances(y.flatten(0, 2)))[..., None], labels)
        return (log_q.view_as(change) - change).mean(2).flatten()

    gains = (torch.stack([log_likelihoods(each) for each in candidates]) - log_likelihoods(current)).nan_to_num(-1e9)
    gain, best = gains.mean(1).where(gains.quantile(0.5, 1) > 0, 0.0).max(0)
    return candidates[int(best)] if gain > GAIN else None


def _candidates(pool: Pool, current: Transform) -> Iterator[Transform]:
    plain = pool.under(current, Transform())
    bending = fit_bending(plain.x.flatten(0, 2))
    for rescaling in fit_rescalings(*(each.flatten(0, 2) for each in plain)):
        yield Transform(None, rescaling)
    if bending is not None:
        yield (alone := Transform(bending))
        for rescaling in fit_rescalings(*(each.flatten(0, 2) for each in pool.under(current, alone))):
            yield Transform(bending, rescaling)
