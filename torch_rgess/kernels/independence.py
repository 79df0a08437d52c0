"""The multiple-proposal independence move: several jumps for each slice step, from one batch of proposals."""

import torch
from torch import Generator, Tensor

from ..mixtures.mixture import Mixture
from ..mixtures.tuning import JumpBatches
from ..support.randomness import uniform
from ..support.sums import running_sum
from .base import Kernel, Points
from .exact import RegionalSlice
from .schedules import Block, Schedule, advance, offered
from .tick import LogProb

EXTRA_STEPS, EXTRA_TRIES = 12, 8


def alternate(
    kernel: Kernel,
    log_prob: LogProb,
    x: Tensor,
    log_p: Tensor,
    draws: range,
    batches: JumpBatches,
    generator: Generator,
    schedule: Schedule,
) -> Block:
    """Make the numbered ``draws``: one in ``batches.jumps`` by a slice step and a jump, the others by a jump alone."""
    blocks, number, jumps = [], draws.start, batches.jumps
    while number < draws.stop:
        if number % jumps == 0:
            x, log_p = slice_within_high_weights(
                kernel.mixture, log_prob, x, log_p, batches.high_weight, generator, schedule
            )
            block = advance(kernel, log_prob, x, log_p, 1, generator, schedule)
        else:
            block = multiple_proposal_move(
                kernel, log_prob, x, log_p, min(-number % jumps, draws.stop - number), generator
            )
        blocks.append(block)
        x, log_p, number = block.x[-1], block.log_p[-1], number + len(block.x)
    x, log_p, rejections, jumped = map(torch.cat, zip(*(block[:4] for block in blocks), strict=True))
    offers = Points(*map(torch.cat, zip(*(block.offers or () for block in blocks), strict=True)))
    return Block(x, log_p, rejections, jumped, offers, sum(b.nans for b in blocks), sum(b.capped for b in blocks))


def slice_within_high_weights(
    mixture: Mixture,
    log_prob: LogProb,
    x: Tensor,
    log_p: Tensor,
    level: float,
    generator: Generator,
    schedule: Schedule,
) -> tuple[Tensor, Tensor]:
    """More slice steps for the few chains whose log R is above ``level``, where jumps would leave them for long.

    The steps keep to that set, so they are exact. Most of its mass is at its rim, from where a jump soon succeeds.
    """
    rows = (log_p - mixture.log_prob(x) > level).nonzero()[:, 0]
    if not len(rows):
        return x, log_p

    def within(y: Tensor) -> Tensor:
        values = log_prob(y)
        return values.masked_fill(values - mixture.log_prob(y) <= level, -torch.inf)

    kernel = RegionalSlice(mixture, jumps=False, max_tries=EXTRA_TRIES)
    block = advance(kernel, within, x[rows], log_p[rows], EXTRA_STEPS, generator, schedule)
    return x.index_copy(0, rows, block.x[-1]), log_p.index_copy(0, rows, block.log_p[-1])


def multiple_proposal_move(
    kernel: Kernel, log_prob: LogProb, x: Tensor, log_p: Tensor, draws: int, generator: Generator
) -> Block:
    """Make that many jumps at once, from as many proposals.

    A chain's point and its m proposals are laid round a circle, with arcs in proportion to their weights R. Under the
    target, a place drawn evenly from the chain's own arc is even on the whole circle, so a turn by k/(m + 1) leaves the
    target invariant. The m turns take each proposal about R times over the mean, where Metropolis jumps one after
    another would take it a geometric number of times. That halves the variance that uneven weights add.
    """
    count = len(x)
    offers = offered(kernel, log_prob, draws, count, generator)
    log_r = torch.cat([kernel.locate(x, log_p, generator).log_r, offers.log_r]).view(draws + 1, count).T
    ends = running_sum(log_r.nan_to_num(-torch.inf, neginf=-torch.inf).softmax(1), 1)
    # Outward both ways, so that the repeats of a point lie together, and the last draw is far from the first point.
    numbers = torch.arange(draws, device=x.device)
    turns = torch.where(numbers % 2 == 0, 1 + numbers // 2, draws - numbers // 2).to(x) / (draws + 1)
    places = (uniform((count, 1), x, generator) * ends[:, :1] + turns) % 1 * ends[:, -1:]
    chosen = torch.searchsorted(ends.contiguous(), places, right=True) % (draws + 1)
    first = torch.full_like(log_r, draws, dtype=torch.long).scatter_reduce(1, chosen, numbers.expand_as(chosen), "amin")
    jumped = (chosen > 0) & (first.gather(1, chosen) == numbers)
    rows = chosen.T * count + torch.arange(count, device=x.device)
    x = torch.cat([x, offers.x]).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    log_p = torch.cat([log_p, offers.log_p]).take(rows)
    return Block(x, log_p, torch.zeros_like(rows), jumped.T, offers, int(offers.log_p.isnan().sum()), 0)
