"""Which components make one mode."""

from collections.abc import Callable

import torch
from torch import Tensor

from .mixture import Mixture

DIP = 0.6  # two peaks are two modes if the log-density between them falls this far below the lower one
NEIGHBOURS = 10  # paths tried from each component; farther ones are reached through these


def group_modes(mixture: Mixture, log_prob: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """``[K]`` mode numbers, heaviest mode first.

    Components are joined where q has no deep dip between them. The target's ``log_prob``, if given, can join more:
    a chain of Gaussians along a thin curved ridge has dips that the target has not.
    """
    size = len(mixture)
    labels = list(range(size))
    if size > 1:
        apart = mixture.distances(mixture.means)
        apart = apart.minimum(apart.T).fill_diagonal_(torch.inf)
        near = apart.topk(min(NEIGHBOURS, size - 1), largest=False).indices
        own = torch.arange(size, device=near.device)[:, None].expand_as(near)
        pairs = torch.stack([own, near], -1).flatten(0, 1).sort(1).values.unique(dim=0)
        paths = _ridgelines(mixture, *pairs.T)
        _merge(labels, pairs, mixture.log_prob(paths).amin(1), mixture.log_prob(mixture.means))
        modes = torch.tensor(labels, device=pairs.device)
        # Past about eight standard deviations no component bridges the gap, whatever the target does there.
        open_ = (modes[pairs[:, 0]] != modes[pairs[:, 1]]) & (apart[pairs[:, 0], pairs[:, 1]] < 64 + mixture.dim)
        if log_prob is not None and open_.any():
            paths = paths[open_]
            saddles = log_prob(paths.flatten(0, 1)).view(paths.shape[:2]).amin(1)
            _merge(labels, pairs[open_], saddles, log_prob(mixture.means))
    modes = torch.tensor(labels, device=mixture.means.device).unique(return_inverse=True)[1]
    return sum_by(modes, mixture.weights).argsort(descending=True, stable=True).argsort()[modes]


def sum_by(labels: Tensor, values: Tensor, size: int | None = None) -> Tensor:
    """Sum the rows of ``values`` that share a label, in an order that repeats on a GPU too."""
    totals = values.new_zeros((int(labels.max()) + 1 if size is None else size, *values.shape[1:]))
    if values.device.type == "cpu":
        return totals.index_add_(0, labels, values)
    return totals.index_put_((labels,), values, accumulate=True)


def _ridgelines(mixture: Mixture, first: Tensor, second: Tensor) -> Tensor:
    """``[pairs, steps, dim]``: the curves on which the saddles of two Gaussians lie (Ray and Lindsay 2005).

    x(a) = (P₁ + a P₂)⁻¹ (P₁ μ₁ + a P₂ μ₂) for precisions P, solved where P₁ = I and P₂ is diagonal.
    """
    _, values, axes = torch.linalg.svd(mixture.whiteners[second] @ mixture.factors[first])
    gap = axes @ mixture.whiteners[first] @ (mixture.means[second] - mixture.means[first])[..., None]
    # Steps of 0.5 near the middle resolve a dip; the wide ends cover components of very different widths.
    log_odds = 2 * torch.linspace(-2.5, 2.5, 21, dtype=values.dtype, device=values.device).sinh()
    log_values = 2 * values.log()[..., None]
    along = gap * (log_odds + log_values - log_values.mean(1, keepdim=True) / 2).sigmoid()
    return mixture.means[first][:, None] + (mixture.factors[first] @ axes.mT @ along).mT


def _merge(labels: list[int], pairs: Tensor, saddles: Tensor, heights: Tensor) -> None:
    """Join across the highest saddles first, so that a low component between two peaks cannot chain them."""
    peaks: dict[int, float] = {}
    for label, height in zip(labels, heights.tolist(), strict=True):
        peaks[label] = max(height, peaks.get(label, height))
    order = saddles.argsort(descending=True, stable=True)
    for (first, second), saddle in zip(pairs[order].tolist(), saddles[order].tolist(), strict=True):
        low, high = sorted((labels[first], labels[second]), key=peaks.__getitem__)
        if low != high and peaks[low] - saddle < DIP:
            labels[:] = [high if label == low else label for label in labels]
