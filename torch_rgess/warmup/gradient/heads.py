"""Sorting chains, and the ends of optimisations, by whether the density dips on the line between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...mixtures.grouping import DIP
from ..context import Context
from ..search.inverse_hessian import LBFGS
from ..search.optimisation import maximise
from .party import Party
from .wandering import level_sd, steepness

MOST_MAXIMA = 8
STEEP = 2.0  # an end whose gradient is this many times a draw's is no maximum: it was lost, or is in a funnel
# A maximum this far below the party's, plus so much for each dimension, holds no mass unless it is e² times as wide.
LOW, LOW_EACH = 30.0, 2.0
VALLEY = 4.0  # sds of the log-density. Between two draws of one mode it mostly rises.


def camps(context: Context, party: Party) -> tuple[Party, Tensor, Tensor]:
    """Deep valleys part camps. Returns copies of the largest, a place in each other one, and all their sizes."""
    order, depth = party.log_p.argsort(descending=True, stable=True), VALLEY * level_sd(context.dim)
    heads, members = _gathered(context, party, order, torch.ones_like(order, dtype=torch.bool), depth)
    sizes, ranks = members.sum(1).sort(descending=True, stable=True)
    rows = members[ranks[0]].nonzero()[:, 0]
    largest = party.copied(rows[torch.arange(len(order), device=rows.device) % len(rows)])
    return largest, party.x[heads[ranks[1:]]], sizes


class Heads(NamedTuple):
    """Each stands for some optimisations that have no dip between them."""

    x: Tensor  # [n, dim]
    finds: Tensor  # [n] their number
    own: Tensor  # [n] whether any began at the party
    summit: Tensor  # [n] whether it arrived


def climbed(context: Context, party: Party, starts: Heads, rounds: int) -> tuple[Heads, bool]:
    """Also returns whether there was no room for some maximum."""
    ends = maximise(context.density, starts.x, LBFGS(party.fit, len(starts.x)), rounds)
    there, level = Party.at(context, ends.x, party.fit, party.finds), party.log_p.median()
    high = ends.log_p > level + context.dim / 2 - LOW - LOW_EACH * context.dim
    summit = ends.arrived & (steepness(there, party.fit) < STEEP) & high
    # An optimisation that was cut short below the party is a search that was never made.
    left = summit | (ends.log_p > level) | (starts.own & ends.log_p.isfinite())
    order = ends.log_p.argsort(descending=True, stable=True)
    order = order[(2 * summit + starts.own * ~summit)[order].argsort(descending=True, stable=True)]
    rows, members = _gathered(context, there, order, left, DIP)
    found = Heads(ends.x[rows], (members * starts.finds).sum(1), (members & starts.own).any(1), summit[rows])
    return found, bool((summit & ~members.any(0)).any())


def _gathered(context: Context, points: Party, order: Tensor, left: Tensor, depth: float) -> tuple[Tensor, Tensor]:
    """Up to ``MOST_MAXIMA`` heads, by ``order``; and ``[heads, n]``, which of those ``left`` each stands for."""
    heads, members = [order[:0]], [left[None][:0]]
    along = points.x.new_tensor([0.1, 0.3, 0.5, 0.7, 0.9])[:, None, None]
    while left.any() and len(heads) <= MOST_MAXIMA:
        rows = order[left[order]]
        between = context.density.explore(torch.lerp(points.x[rows], points.x[rows[0]], along).flatten(0, 1))
        level = points.log_p[rows].minimum(points.log_p[rows[0]])
        near = (between.view(len(along), -1).amin(0) > level - depth) | (rows == rows[0])
        joined = torch.zeros_like(left).index_put((rows,), near)
        heads, members, left = [*heads, rows[:1]], [*members, joined[None]], left & ~joined
    return torch.cat(heads), torch.cat(members)
