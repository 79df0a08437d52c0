"""Running ticks until every chain has its draws. Each chain keeps its first N, so no schedule favours easy regions."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Generator, Tensor

from ..support import devices
from ..support.graphs.arguments import copy_into
from ..support.graphs.cache import Graphs
from ..support.randomness import uniform
from .base import Kernel, Points
from .tick import Chains, LogProb, Tape, start_chains, take, tick

Schedule = Callable[[Kernel, LogProb, Chains, Tape, int, Generator], None]
"""Fills the tape with the given number of draws for each chain."""

POLL_TICKS = 16  # between two looks at the chains' progress, each of which stalls a GPU


class Block(NamedTuple):
    """Consecutive draws of all chains."""

    x: Tensor  # [draws, chains, dim]
    log_p: Tensor  # [draws, chains]
    rejections: Tensor  # [draws, chains] proposals rejected within the draw
    jumped: Tensor  # [draws, chains]
    offers: Points | None  # the jumps' proposals: independent draws from q, with log_r their importance weights
    nans: int
    capped: int
    # Of the gradient move alone:
    diverged: Tensor | None = None  # [draws, chains]
    bridge: Tensor | None = None  # [2, jumps, chains] the log weights of the draws and of the proposals


def advance(
    kernel: Kernel,
    log_prob: LogProb,
    x: Tensor,
    log_p: Tensor,
    draws: int,
    generator: Generator,
    schedule: Schedule,
) -> Block:
    """``draws`` transitions of the chains at ``x``, ``[chains, dim]``, whose log-densities are ``log_p``."""
    count, size = len(x), draws * len(x)
    chains = start_chains(kernel.locate(x, log_p, generator))
    tape = blank_tape(chains.points, draws, kernel.jumps)
    offers = None
    if kernel.jumps:
        offers = offered(kernel, log_prob, draws, count, generator, Points(*(field[:size] for field in tape.offers)))
        tape.offer_log_u[:size] = uniform((size,), x, generator).log()
        tape.nans.add_(offers.log_p.isnan().sum())
    schedule(kernel, log_prob, chains, tape, draws, generator)
    fields = (tape.x, tape.log_p, tape.rejections, tape.jumped)
    x, log_p, rejections, jumped = (field[:size].unflatten(0, (draws, count)) for field in fields)
    capped = int((rejections >= kernel.max_tries).sum()) if kernel.slices else 0
    return Block(x, log_p, rejections, jumped, offers, int(tape.nans), capped)


def offered(
    kernel: Kernel, log_prob: LogProb, draws: int, chains: int, generator: Generator, out: Points | None = None
) -> Points:
    """A jump's proposal for each draw of each chain."""
    size = draws * chains
    # Pieces bound the [components, rows] intermediates, yet are large enough to hide the cost of a call.
    for first in range(0, size, step := chains * max(2**14 // chains, 1)):
        piece = kernel.offer(log_prob, min(step, size - first), generator)
        out = out or Points(*(field.new_empty((size, *field.shape[1:])) for field in piece))
        for field, values in zip(out, piece, strict=True):
            field[first : first + step] = values
    assert out is not None
    return out


def blank_tape(like: Points, draws: int, jumps: bool) -> Tape:
    rows = (draws + 1) * len(like.x)

    def blank(field: Tensor, length: int = rows) -> Tensor:
        return field.new_zeros((length, *field.shape[1:]))

    offers = Points(*(blank(field, rows if jumps else 1) for field in like))
    end, nans = like.region.new_full((), draws * len(like.x)), like.region.new_zeros(())
    counts = blank(like.region)
    return Tape(end, offers, blank(like.log_p), blank(like.x), blank(like.log_p), counts, counts.bool(), nans)


def run_until_done(run_ticks: Callable[[int], Tensor], end: Tensor, stride: int, draws: int, max_tries: int) -> None:
    """Call ``run_ticks(n)``, which returns the slots, as often as the slowest chain needs."""
    left = draws
    for _ in range(draws * (max_tries + 1)):
        slots = run_ticks(max(left, POLL_TICKS if devices.is_accelerator(end.device) else 1))
        left = -int((slots.min() - end) // stride)
        if left <= 0:
            return
    raise AssertionError("a chain outlasted the cap on its tries")


def never_waiting(
    kernel: Kernel, log_prob: LogProb, chains: Chains, tape: Tape, draws: int, generator: Generator
) -> None:
    """Run ticks on every row, finished or not: static shapes, and a host read only now and then."""
    stride = len(chains.slot)

    def run_ticks(count: int) -> Tensor:
        nonlocal chains
        for _ in range(count):
            chains = tick(kernel, log_prob, chains, tape, stride, generator)
        return chains.slot

    run_until_done(run_ticks, tape.end, stride, draws, kernel.max_tries)


def replayed(
    graphs: Graphs, kernel: Kernel, log_prob: LogProb, chains: Chains, tape: Tape, draws: int, generator: Generator
) -> None:
    """``never_waiting``, with the tick as a CUDA graph."""
    stride = len(chains.slot)
    loop = graphs.loop(taped_tick, (chains, tape), kernel, log_prob, stride, generator)
    run_until_done(lambda count: loop.step(count)[0].slot, tape.end, stride, draws, kernel.max_tries)
    copy_into(tape[3:], loop.state[1][3:])


def taped_tick(
    state: tuple[Chains, Tape], kernel: Kernel, log_prob: LogProb, stride: int, generator: Generator
) -> tuple[Chains, Tape]:
    return tick(kernel, log_prob, *state, stride, generator), state[1]


def compacted(kernel: Kernel, log_prob: LogProb, chains: Chains, tape: Tape, draws: int, generator: Generator) -> None:
    """Run ticks with finished chains left out: the fewest evaluations, for a host read in each."""
    stride = len(chains.slot)
    for ticks in range(1, draws * (kernel.max_tries + 1) + 1):
        chains = tick(kernel, log_prob, chains, tape, stride, generator)
        if ticks >= draws:
            rows = (chains.slot < tape.end).nonzero()[:, 0]
            if len(rows) == 0:
                return
            if len(rows) < len(chains.slot):
                chains = Chains(take(chains.points, rows), *(field.index_select(0, rows) for field in chains[1:]))
