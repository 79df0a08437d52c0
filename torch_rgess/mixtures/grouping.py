"""The clustering of modes: two places are in one mode unless the log-density dips on the way between them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from ..support.chunks import map_chunks
from ..support.sums import sum_by
from .low_rank import LowRank
from .mixture import CPU_CHUNK, Mixture

DIP = 0.6  # two peaks are two modes if the log-density between them falls this far below the lower one
DEEP = 5.0  # a dip in q beyond which the target is not asked
UNEVEN = 2.0  # the further fall that is allowed along a ridge, where no two neighbours have a dip between them
FAR = 30.0  # sds: components further apart than this, by the measure of each, can be joined only through others
NEIGHBOURS = 10  # paths tried from each component; farther ones are reached through these
PATH_WORK = 2**21  # paths · components · dim, beyond which fewer are tried

# Where a line between two points is tried, as shares of the way. A narrow mode's valley is near its own end.
COARSE, FINE = (0.1, 0.3, 0.5, 0.7, 0.9), tuple(1 / (1 + math.exp(0.8 * step)) for step in range(5, -6, -1))
ALONG = (-2.4, -1.3, -0.6, 0.0, 0.6, 1.3, 2.4)  # the same for a curved path, as log-odds
CLIMBS, ASIDE = 2, 3.0  # steps by which that path leaves the chord, and the most sds beyond the ridgeline

LogProb = Callable[[Tensor], Tensor]


class Clustering(Protocol):
    """``group_modes``, for some target."""

    def __call__(self, mixture: Mixture, *, together: Tensor | None = None) -> Tensor: ...


def lowest_between(log_prob: LogProb, first: Tensor, second: Tensor, *, shares: Sequence[float] = COARSE) -> Tensor:
    """The lowest log-density on the line between each two of ``[n, dim]`` points."""
    lines = torch.lerp(first, second, first.new_tensor(shares)[:, None, None])
    return log_prob(lines.flatten(0, 1)).view(lines.shape[:2]).amin(0)


def group_points(log_prob: LogProb, x: Tensor, log_p: Tensor, most: int, dip: float) -> Tensor:
    """Cluster points that have no Gaussians: ``[n]``, the first row of each one's mode, or -1 after ``most``."""
    firsts = torch.full_like(log_p, -1, dtype=torch.long)
    for _ in range(most):
        if not len(rows := (firsts < 0).nonzero()[:, 0]):
            break
        joined = lowest_between(log_prob, x[rows], x[rows[:1]]) > log_p[rows].minimum(log_p[rows[0]]) - dip
        firsts[rows[joined | (rows == rows[0])]] = rows[0]
    return firsts


def group_modes(
    mixture: Mixture, log_prob: LogProb | None = None, dip: float = DIP, together: Tensor | None = None
) -> Tensor:
    """The mode of each component, ``[K]``, numbered from the heaviest.

    Components are joined where q has no deep dip between them. The target's ``log_prob``, if given, can join more:
    Gaussians along a thin curved ridge or a hard boundary have dips between them that the target has not.
    Those with the same number in ``together`` are known to share a mode.
    """
    size = len(mixture)
    labels = list(range(size)) if together is None else together.tolist()
    if size > 1:
        apart = mixture.distances(mixture.means)
        apart = apart.minimum(apart.T).fill_diagonal_(torch.inf)
        tried = min(max(PATH_WORK // (size**2 * mixture.dim), 3), NEIGHBOURS)
        near = apart.topk(min(tried, size - 1), largest=False).indices
        own = torch.arange(size, device=near.device)[:, None].expand_as(near)
        pairs = torch.stack([own, near], -1).flatten(0, 1).sort(1).values.unique(dim=0)
        pairs = pairs[apart[pairs[:, 0], pairs[:, 1]] < FAR**2]
        paths = _ridgelines(mixture, pairs)
        saddles, heights = mixture.log_prob(paths).amin(1), mixture.log_prob(mixture.means)
        _merge(labels, pairs, saddles, heights, dip)
        if log_prob is not None and len(set(labels)) > 1:
            shallow = heights[pairs].amin(1) - saddles < DEEP
            order = saddles.masked_fill(~shallow, -torch.inf).argsort(descending=True, stable=True)
            order = order[: int(shallow.sum())]
            _merge_by_target(labels, mixture, pairs[order], paths[order], log_prob, dip)
    modes = torch.tensor(labels, device=mixture.means.device).unique(return_inverse=True)[1]
    return sum_by(modes, mixture.weights).argsort(descending=True, stable=True).argsort()[modes]


def _merge_by_target(
    labels: list[int], mixture: Mixture, pairs: Tensor, paths: Tensor, log_prob: LogProb, dip: float
) -> None:
    """Join modes between which the target has no dip. ``pairs`` and their ``paths`` come best first."""
    heights = log_prob(mixture.means)
    ranked = heights.argsort(descending=True, stable=True).tolist()
    # Straight from each mode's highest mean to the nearest higher ones: never a dip if the target is log-concave.
    tops = pairs.new_tensor(list({labels[index]: index for index in reversed(ranked)}.values()))
    tops = tops[heights[tops].argsort(descending=True, stable=True)]
    apart = mixture.distances(mixture.means[tops])[tops]
    apart = apart.minimum(apart.T) + torch.full_like(apart, torch.inf).triu()
    near = apart[1:].topk(min(2, len(tops) - 1), largest=False)
    links = torch.stack([tops[1:, None].expand_as(near.indices), tops[near.indices]], -1)[near.values.isfinite()]
    _merge(labels, links, lowest_between(log_prob, *mixture.means[links].unbind(1), shares=FINE), heights, dip)
    # The same by their ridgelines, which first come in to a funnel's axis.
    if len(links := links[[labels[first] != labels[second] for first, second in links.tolist()]]):
        ways = _ridgelines(mixture, links)[:, ::2]
        _merge(labels, links, log_prob(ways.flatten(0, 1)).view(len(links), -1).amin(1), heights, dip)

    # Then between the best pair of each two modes that are left, by a path that may follow a thin curved ridge.
    best: dict[frozenset[int], int] = {}
    for row, (first, second) in enumerate(pairs.tolist()):
        if labels[first] != labels[second]:
            best.setdefault(frozenset((labels[first], labels[second])), row)
    if not best:
        return
    rows = pairs.new_tensor(list(best.values()))
    pairs, saddles = pairs[rows], _saddles(mixture, pairs[rows], paths[rows], log_prob)
    _merge(labels, pairs, saddles + UNEVEN * (saddles > heights[pairs].amin(1) - dip), heights, dip)


def _saddles(mixture: Mixture, pairs: Tensor, ridgelines: Tensor, log_prob: LogProb) -> Tensor:
    """``[pairs]``: the lowest log-density on a path between two means, once its points have climbed sideways.

    They start on the chord. Sideways is the way to the ridgeline, at right angles, so that none climbs toward an end.
    """
    first, second = mixture.means[pairs].unbind(1)
    if isinstance(mixture, LowRank):
        return lowest_between(log_prob, first, second, shares=FINE)
    whiteners, chord, offsets = mixture.whiteners[pairs], (second - first)[:, None], ridgelines - first[:, None]
    metric = whiteners.flatten(1, 2).mT / math.sqrt(2)  # the mean of the two precisions
    white = chord @ metric
    bows = offsets - (offsets @ metric @ white.mT) / (white @ white.mT).clamp_min(1e-300) * chord
    bow, widest = (bows @ metric).norm(dim=2).max(1, keepdim=True)
    side = bows.take_along_dim(widest[..., None], 1) / bow.clamp_min(1e-6)[..., None]
    # A valley is about as many sds from each end, by that end's own measure.
    lengths = (whiteners @ chord.mT[:, None]).norm(dim=2).clamp_min(1e-300).log()
    x = first[:, None] + (chord.new_tensor(ALONG) + lengths[:, 1] - lengths[:, 0]).sigmoid()[..., None] * chord
    best, at = torch.full_like(x[..., 0], -torch.inf), torch.zeros_like(x[..., 0])
    for _ in range(CLIMBS):  # to the top of a parabola through three points
        tries = x + torch.stack([at - 1, at, at + 1])[..., None] * side
        left, middle, right = values = log_prob(tries.flatten(0, 2)).view(tries.shape[:3])
        step = ((right - left) / (4 * middle - 2 * (left + right)).clamp_min(1e-3)).nan_to_num(0.0, 0.0, 0.0)
        best, at = best.maximum(values.amax(0)), (at + step).clamp(-bow - ASIDE, bow + ASIDE)
    return best.maximum(log_prob((x + at[..., None] * side).flatten(0, 1)).view_as(best)).amin(1)


def _ridgelines(mixture: Mixture, pairs: Tensor) -> Tensor:
    return map_chunks(partial(_ridgeline, mixture), *pairs.T, rows=max(CPU_CHUNK // mixture.dim**2, 1))


def _ridgeline(mixture: Mixture, first: Tensor, second: Tensor) -> Tensor:
    """``[pairs, steps, dim]``: the curves on which the saddles of two Gaussians lie (Ray and Lindsay 2005).

    x(a) = (P₁ + a P₂)⁻¹ (P₁ μ₁ + a P₂ μ₂) for precisions P, solved where P₁ = I and P₂ is diagonal. Without full
    covariances, the straight line between the means serves.
    """
    if isinstance(mixture, LowRank):
        along = torch.linspace(-4, 4, 21, dtype=mixture.means.dtype, device=first.device).sigmoid()[:, None]
        return torch.lerp(mixture.means[first, None], mixture.means[second, None], along)
    _, values, axes = torch.linalg.svd(mixture.whiteners[second] @ mixture.factors[first])
    gap = axes @ mixture.whiteners[first] @ (mixture.means[second] - mixture.means[first])[..., None]
    # Steps of 0.5 near the middle resolve a dip; the wide ends cover components of very different widths.
    log_odds = 2 * torch.linspace(-2.5, 2.5, 21, dtype=values.dtype, device=values.device).sinh()
    log_values = 2 * values.log()[..., None]
    along = gap * (log_odds + log_values - log_values.mean(1, keepdim=True) / 2).sigmoid()
    return mixture.means[first][:, None] + (mixture.factors[first] @ axes.mT @ along).mT


def _merge(labels: list[int], pairs: Tensor, saddles: Tensor, heights: Tensor, dip: float) -> None:
    """Join across the highest saddles first, so that a low component between two peaks cannot chain them."""
    order = saddles.argsort(descending=True, stable=True)
    numbers = torch.cat([heights, torch.column_stack([pairs, saddles])[order].flatten()]).tolist()  # in one host read
    peaks: dict[int, float] = {}
    for label, height in zip(labels, numbers, strict=False):
        peaks[label] = max(height, peaks.get(label, height))
    for first, second, saddle in zip(*(numbers[len(labels) + column :: 3] for column in range(3)), strict=True):
        low, high = sorted((labels[int(first)], labels[int(second)]), key=peaks.__getitem__)
        if low != high and saddle >= peaks[low] - dip:
            labels[:] = [high if label == low else label for label in labels]
