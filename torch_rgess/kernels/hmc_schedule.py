"""Running ticks of the gradient move until every chain has its draws, with other jumps between them if needed."""

from functools import partial

import torch
from torch import Generator, Tensor

from ..mixtures.tuning import Annealing
from ..support.graphs.arguments import copy_into, with_tensors
from ..support.graphs.cache import EAGER, Graphs
from .annealed_jumps import annealed_jump
from .base import Points
from .leapfrog import GradientPoints, ValueAndGradient
from .local_steps import MOST_TICKS
from .schedules import Block
from .split_hmc import SplitHMC, Tape, Trajectories
from .warps import warp

OFFER_ELEMENTS = 2**19  # of the proposals that are evaluated together


def advance_by_hmc(
    move: SplitHMC,
    target: ValueAndGradient,
    x: Tensor,
    log_p: Tensor,
    draws: range,
    annealing: Annealing | None,
    generator: Generator,
    graphs: Graphs = EAGER,
) -> Block:
    """Make the draws of these numbers for the chains at ``x``. Each chain keeps its first ones, however it refines."""
    count, points, parts, offered = len(x), GradientPoints(x, log_p, target(x)[1]), [], []
    warps = annealing is not None and len(move.mixture) > 1
    due = [] if annealing is None else [number + 1 for number in draws if number % annealing.period == 0]
    ends, weights = sorted({draws.start, *(draws if warps else due), draws.stop}), [log_p.new_zeros(2, 0, count)]
    for first, end in zip(ends, ends[1:], strict=False):
        tape, offers = blank_tape(move, target, count, end - first, generator)
        _fill(move, target, points, tape, generator, graphs)
        x, log_p, log_r, flags = (field[:-count].unflatten(0, (end - first, -1)) for field in tape[3:])
        if annealing is None:
            weights.append(torch.stack([log_r, offers.log_r.view_as(log_r)]))
        elif warps or end in due:
            points, jumped = GradientPoints(x[-1], log_p[-1], target(x[-1])[1]), flags[-1, :, 2]
            if warps:
                points, moved = warp(move, target, points, generator)
                jumped |= moved
            if end in due:
                points, moved, pair = annealed_jump(move, target, points, annealing.steps, generator, graphs)
                jumped |= moved
                weights.append(pair[:, None])
            x[-1], log_p[-1] = points.x, points.log_p
        parts.append((x, log_p, flags))
        offered.append(offers)
    (x, log_p, flags), proposals = (_joined(each) for each in (parts, offered))
    accepted, diverged, jumped = flags.unbind(2)
    return Block(x, log_p, (~accepted).long(), jumped, Points(*proposals), 0, 0, diverged, torch.cat(weights, 1))


def blank_tape(
    move: SplitHMC, target: ValueAndGradient, chains: int, draws: int, generator: Generator
) -> tuple[Tape, Points]:
    """A tape with a jump's proposal for each draw. Also returns those."""
    mixture, pieces = move.mixture, []
    together = max(OFFER_ELEMENTS // (chains * mixture.dim), 1)
    for first in range(0, draws, together):
        region = move.offer_regions(chains * min(together, draws - first), generator)
        y, distance = mixture.draw(region, generator)
        points = GradientPoints(y, *target(y))
        pieces.append((*points, move.log_r(points, region), region, distance))
    y, log_p, gradient, log_r, region, distance = _joined([*pieces, [field[:chains] for field in pieces[0]]])
    # A chain could never leave a point without a gradient.
    allowed = log_r.where(gradient.sum(1).isfinite(), -torch.inf)
    blank = (*map(torch.zeros_like, (y, log_p, log_r)), region.new_zeros(len(y), 3, dtype=torch.bool))
    tape = Tape(region.new_full((), draws * chains), GradientPoints(y, log_p, gradient), allowed, *blank)
    return tape, Points(*(field[:-chains] for field in (y, log_p, log_r, region, distance)))


def next_slots(slot: Tensor, ended: Tensor, tape: Tape, chains: int) -> Tensor:
    return slot + chains * (ended & (slot < tape.end))


def hmc_tick(
    state: tuple[Trajectories, Tensor, Tape],
    move: SplitHMC,
    target: ValueAndGradient,
    count: int,
    generator: Generator | None,
) -> tuple[Trajectories, Tensor, Tape]:
    chains, slot, tape = state
    chains, ends = move.tick(target, chains, slot, tape, generator)
    return chains, slot if ends is None else next_slots(slot, ends.ended, tape, count), tape


def _fill(
    move: SplitHMC, target: ValueAndGradient, points: GradientPoints, tape: Tape, generator: Generator, graphs: Graphs
) -> None:
    """Run ticks until the slowest chain is done. If the host reads anyway, finished chains are left out."""
    count = len(points.x)
    state = move.begin(points, generator), torch.arange(count, device=points.x.device), tape
    loop = graphs.loop(hmc_tick, state, move, target, count, generator)
    left = len(tape.x) // count - 1
    for _ in range(left * move.segments * MOST_TICKS):
        chains, slot, written = loop.step(1 if move.reads else max((left - 1) * move.segments, move.segments // 4, 1))
        if (left := -int((slot.min() - tape.end) // count)) <= 0:
            return copy_into(tape[3:], written[3:])
        if move.reads and len(rows := (slot < tape.end).nonzero()[:, 0]) < len(slot):
            loop.state = with_tensors(partial(torch.index_select, dim=0, index=rows), chains), slot[rows], written
    raise AssertionError("a chain outlasted the cap on its refinements")


def _joined(parts: list) -> list[Tensor]:
    return [torch.cat(fields) if len(fields) > 1 else fields[0] for fields in zip(*parts, strict=True)]
