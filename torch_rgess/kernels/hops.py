"""Several jumps for each slice step. Where most jumps are accepted, each evaluation is then nearly a new draw."""

import torch
from torch import Generator, Tensor

from ..support.randomness import uniform
from .base import Kernel, Points
from .schedules import Block, Schedule, advance
from .tick import LogProb


def alternate(
    kernel: Kernel,
    log_prob: LogProb,
    x: Tensor,
    log_p: Tensor,
    draws: range,
    jumps: int,
    generator: Generator,
    schedule: Schedule,
) -> Block:
    """Of the ``draws``, by number, every ``jumps``-th is a slice step and a jump, and the others a jump alone."""
    blocks, number = [], draws.start
    while number < draws.stop:
        if number % jumps == 0:
            block = advance(kernel, log_prob, x, log_p, 1, generator, schedule)
        else:
            block = hop(kernel, log_prob, x, log_p, min(-number % jumps, draws.stop - number), generator)
        blocks.append(block)
        x, log_p, number = block.x[-1], block.log_p[-1], number + len(block.x)
    x, log_p, rejections, jumped = map(torch.cat, zip(*(block[:4] for block in blocks), strict=True))
    offers = Points(*map(torch.cat, zip(*(block.offers or () for block in blocks), strict=True)))
    return Block(x, log_p, rejections, jumped, offers, sum(b.nans for b in blocks), sum(b.capped for b in blocks))


def hop(kernel: Kernel, log_prob: LogProb, x: Tensor, log_p: Tensor, draws: int, generator: Generator) -> Block:
    """Jumps alone: one batch of proposals, and then each is accepted with probability min(1, R(y)/R(x))."""
    count = len(x)
    y = kernel.mixture.sample(draws * count, generator)
    offers = kernel.locate(y, log_prob(y), generator)
    # Rows of the chains' present points followed by the offers.
    points, values = torch.cat([x, y]), torch.cat([log_p, offers.log_p])
    log_r = torch.cat([kernel.locate(x, log_p, generator).log_r, offers.log_r])
    rows = torch.arange(len(points), device=x.device).view(draws + 1, count)
    path = [rows[0]]
    for offered, log_u in zip(rows[1:], uniform((draws, count), x, generator).log(), strict=True):
        path.append(torch.where(log_r[offered] - log_r[path[-1]] > log_u, offered, path[-1]))
    kept = torch.stack(path[1:])
    nans = int(offers.log_p.isnan().sum())
    return Block(points[kept], values[kept], torch.zeros_like(kept), kept == rows[1:], offers, nans, 0)
