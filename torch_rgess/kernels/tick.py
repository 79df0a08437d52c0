"""One tick: a proposal for every chain, whatever point of its draw it has reached. Static shapes, no host read."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..support.randomness import uniform
from .base import Kernel, Points

LogProb = Callable[[Tensor], Tensor]
"""``[n, dim] -> [n]``: log π."""


class Chains(NamedTuple):
    """Each chain's place in its own draw. All fields have one row for each chain."""

    points: Points
    slot: Tensor  # where on the tape its next draw goes: draw · chains + chain
    tries: Tensor  # proposals rejected in this draw; 0 means that a new draw begins
    auxiliary: Tensor  # [n, dim] the ellipse's second axis
    log_u: Tensor  # the slice's height below the current residual
    low: Tensor  # the bracket on the angle
    high: Tensor


class Tape(NamedTuple):
    """A block's buffers, with a row for each draw of each chain and spare rows for chains that have finished.

    A jump's proposal does not depend on the chain, so a whole block of them is drawn and evaluated beforehand, in
    full batches. A chain that ends its slice step takes its offer in the same tick.
    """

    end: Tensor  # [] chains · draws: a chain whose slot reaches this has finished
    offers: Points
    offer_log_u: Tensor
    x: Tensor
    log_p: Tensor
    rejections: Tensor
    jumped: Tensor
    nans: Tensor  # [] proposals at which the target was NaN


def start_chains(points: Points) -> Chains:
    slot = torch.arange(len(points.x), device=points.x.device)
    log_u, low, high = (torch.zeros_like(points.log_p) for _ in range(3))
    return Chains(points, slot, torch.zeros_like(slot), torch.zeros_like(points.x), log_u, low, high)


def select(mask: Tensor, new: Points, old: Points) -> Points:
    rest = (torch.where(mask, a, b) for a, b in zip(new[1:], old[1:], strict=True))
    return Points(torch.where(mask[:, None], new.x, old.x), *rest)


def take(points: Points, rows: Tensor) -> Points:
    return Points(*(field.index_select(0, rows) for field in points))


def tick(
    kernel: Kernel, log_prob: LogProb, chains: Chains, tape: Tape, stride: int, generator: Generator | None
) -> Chains:
    """Advance every unfinished chain by one proposal, and write to ``tape``. ``stride`` is the number of chains."""
    points, slot = chains.points, chains.slot
    active, fresh = slot < tape.end, chains.tries == 0
    u_height, u_angle = uniform((2, len(slot)), points.x, generator)
    auxiliary = torch.where(fresh[:, None], kernel.auxiliary(points, generator), chains.auxiliary)
    log_u = torch.where(fresh, u_height.log(), chains.log_u)
    centre, low, high = kernel.centre(points), chains.low, chains.high
    if kernel.slices:
        angle = torch.where(fresh, 2 * math.pi * u_angle, torch.lerp(low, high, u_angle))
        if kernel.relocates:
            angle = angle.masked_fill(chains.tries == kernel.max_tries, 0.0)
        # The bracket as it will be if this angle is rejected: [θ - 2π, θ] at first, then cut at θ, keeping 0.
        negative = angle < 0
        low = torch.where(fresh, angle - 2 * math.pi, torch.where(negative, angle, low))
        high = torch.where(negative, high, angle)
        x = torch.lerp(centre, points.x, angle.cos()[:, None]).addcmul(auxiliary, angle.sin()[:, None])
    else:
        x = centre + auxiliary

    log_p = log_prob(x)
    tape.nans.add_((log_p.isnan() & active).sum())
    proposal = kernel.locate(x, log_p, generator)
    # The difference comes first: log u added to a large log-density would be lost to rounding. NaN compares false.
    accepted = active & (kernel.log_ratio(points, proposal) > log_u)
    points = select(accepted, proposal, points)
    tries = chains.tries + (active ^ accepted)
    done = accepted | (tries >= kernel.max_tries + kernel.relocates)  # a capped chain stays put, which is still exact

    if kernel.jumps:
        offer = take(tape.offers, slot)
        jumped = done & (offer.log_r - points.log_r > tape.offer_log_u.index_select(0, slot))
        points = select(jumped, offer, points)
        tape.jumped.index_copy_(0, slot, jumped)
    # An unfinished draw is written too, and overwritten by a later tick.
    tape.x.index_copy_(0, slot, points.x)
    tape.log_p.index_copy_(0, slot, points.log_p)
    tape.rejections.index_copy_(0, slot, tries)
    return Chains(points, slot.add(done, alpha=stride), tries.masked_fill(done, 0), auxiliary, log_u, low, high)
