"""Choosing the number of components: births where the fit is poor, pruning, and a held-out contest."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..support.logs import relative_exp
from ..support.randomness import uniform
from ..support.sums import sum_by
from .mixture import Mixture, concatenate

PRICE = 0.002  # the log-likelihood per point that a component must earn, since each one slows every tick
MANY = 64  # components


class Choice(NamedTuple):
    mixture: Mixture
    gain: float  # held-out log-likelihood per point over the current mixture


def price(components: int) -> float:
    """``PRICE`` among that many components. One more among hundreds slows a tick by very little."""
    return PRICE * min(MANY / components, 1.0)


def floored(mixture: Mixture) -> Mixture:
    """Give each component weight enough to be proposed: a few times a sweep, and 5% for all of them at most."""
    return mixture.reweighted(mixture.weights.clamp_min(min(0.002, 0.05 / len(mixture))))


def with_births(mixture: Mixture, points: Tensor, log_need: Tensor, count: int, generator: Generator) -> Mixture:
    """Add ``count`` components at points drawn in proportion to exp(``log_need``), each shaped like its parent."""
    keys = log_need - (-uniform((len(points),), points, generator).log()).log()  # Gumbel keys: no replacement
    seeds = points[keys.topk(min(count, len(keys))).indices]
    parent = mixture.assign(seeds)
    distance = mixture.distances(seeds).gather(0, parent[None])[0]
    # In many dimensions a typical point is far from all others, so a child that is to win points must sit nearer its
    # parent. A point far outside the parent is a place of its own.
    reach = torch.where(distance < 4 * mixture.dim + 16, (2 / distance.sqrt()).clamp_max(1), 1.0)
    means = torch.lerp(mixture.means[parent], seeds, reach[:, None])
    narrowing = 0.5 ** (1 / mixture.dim)  # half the parent's volume
    children = Mixture.from_fields(
        torch.full_like(distance, 1 / len(seeds)),
        means,
        narrowing * mixture.factors[parent],
        None if mixture.df is None else mixture.df[parent],
    )
    return concatenate([mixture, children], [len(mixture), len(seeds) / 2])


def pruned(mixture: Mixture, points: Tensor) -> Mixture:
    """Drop components, singly unless there are many, while the others make up for the loss to within ``PRICE``."""
    log_f = mixture.log_components(mixture.distances(points))
    f, weights = relative_exp(log_f - log_f.amax(0)), mixture.weights
    overlap = (f / (weights @ f)) @ (f / (weights @ f)).T
    likeness = (overlap / overlap.diagonal().clamp_min(1e-30).sqrt()).fill_diagonal_(-1)
    rows = torch.arange(len(mixture), device=weights.device)
    for _ in range(len(mixture)):
        if len(rows) == 1:
            break
        # A dropped component's weight goes either to the one most like it, or to all in proportion.
        heir, ratio = likeness.max(1).indices, f / (weights @ f)
        left = 1 - weights[:, None] * ratio
        kept = torch.stack([left + weights[:, None] * ratio[heir], left / (1 - weights).clamp_min(1e-6)[:, None]])
        loss, shared = (-kept.clamp_min(1e-12).log().mean(2)).min(0)
        cheapest = loss.topk(max(len(rows) // 4 * (len(rows) > MANY), 1), largest=False).indices
        cheapest = cheapest[loss[cheapest] <= price(len(rows))]
        if len(cheapest) == 0:
            break
        # Each loss supposes that the component most like it stays, so of two such only the cheaper goes.
        turn = torch.full_like(heir, len(rows)).index_copy(0, cheapest, torch.arange(len(cheapest), device=heir.device))
        cheapest = cheapest[turn[heir[cheapest]] > turn[cheapest]]
        cheapest = cheapest[~torch.isin(cheapest, heir[cheapest])]
        weights = weights + sum_by(heir[cheapest], (weights * (1 - shared))[cheapest], len(rows))
        left_over = torch.ones_like(rows).index_fill(0, cheapest, 0).nonzero()[:, 0]
        rows, f, likeness = rows[left_over], f[left_over], likeness[left_over][:, left_over]
        weights = weights[left_over] / weights[left_over].sum()
    return mixture.select(rows).reweighted(weights)


def choose(
    current: Mixture,
    train: Tensor,
    log_p: Tensor | None,
    held_out: Tensor,
    refit: Callable[[Tensor, Mixture], Mixture],
    births: int,
    generator: Generator,
) -> Choice:
    """The best on ``held_out`` of: the current mixture, its refit, and a refit with ``births`` more components.

    Births go where the target's density ``log_p`` at ``train`` most exceeds q's, or without it, where q is low.
    """
    sparse = train[:: max(len(train) // 4096, 1)]  # enough to price a component
    candidates = [current, pruned(refit(train, current), sparse)]
    if births > 0:
        log_need = -candidates[1].log_prob(train) + (0 if log_p is None else log_p)
        # Uncapped, the few points of one stuck chain would get every birth.
        log_need = log_need.clamp_max(log_need.quantile(0.98))
        grown = with_births(candidates[1], train, log_need, births, generator)
        candidates.append(pruned(refit(train, grown), sparse))
    scores = [float(candidate.log_prob(held_out).mean()) for candidate in candidates]
    best = max(range(len(candidates)), key=lambda index: scores[index] - price(len(current)) * len(candidates[index]))
    return Choice(candidates[best], scores[best] - scores[0])
