"""The never-waiting schedule on fixed buffers: compiled, and on a GPU also replayed as a CUDA graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from ..support.chunks import map_chunks
from ..support.graphs import cuda
from ..support.graphs.graph import Graph
from ..support.graphs.inspection import Inspection
from ..support.randomness import borrowed, make_generator
from ..support.usage import Usage
from ..support.validation import validation_restored
from .base import Kernel
from .schedules import blank_tape, run_until_done
from .tick import Chains, LogProb, Tape, start_chains, tick


class Replay:
    """A schedule for one kernel and one number of chains. Building it raises if the target will not be traced.

    The compiler takes no generator argument, so the ticks draw from torch's default
    generator while it is lent our stream.
    """

    def __init__(self, kernel: Kernel, log_prob: LogProb, x: Tensor, log_p: Tensor, max_draws: int) -> None:
        self.charge: Callable[[int], None] = lambda rows: None  # told of rows before they are evaluated
        scratch = make_generator(0, x.device)  # the run's own stream must not depend on when this is built
        chains = start_chains(kernel.locate(x, log_p, scratch))
        self._chains: Chains = tree_map(torch.clone, chains)
        self._tape = blank_tape(chains.points, max_draws, kernel.jumps)
        self._tape.offers.log_r.fill_(-torch.inf)

        def step(chains: Chains, tape: Tape) -> None:
            _copy(chains, tick(kernel, log_prob, chains, tape, len(x), None))

        with borrowed(scratch), validation_restored():
            run, self.refusal = _compiled(step, self._chains, self._tape)
            self._log_prob = _compiled(log_prob, x.clone())[0] if kernel.jumps else log_prob
            self._step: Callable[[], None] = partial(run, self._chains, self._tape)
            if cuda.can_capture(x.device) and self.refusal is None:
                self._step = Graph(self._step, x.device, Usage(), inspects=False)
            _copy(self._chains, chains)
            for _ in range(4):
                self._step()
            self.refusal = self._step.refusal if isinstance(self._step, Graph) else self.refusal
            # Tracing freezes whatever leaves torch, such as a NumPy call; that shows at points it has not seen.
            points = self._chains.points
            slack = 1e-2 + 1e-5 * float(points.log_p.abs().max())
            traced = torch.stack([points.log_p, self._log_prob(points.x.clone())])
            if not torch.allclose(traced, log_prob(points.x), rtol=0, atol=slack):
                raise RuntimeError("the traced target disagrees with the eager one")

    @property
    def graphed(self) -> bool:
        return isinstance(self._step, Graph) and self._step.captured

    def log_prob(self, x: Tensor) -> Tensor:
        """The compiled log-density at the jumps' proposals, which come as a whole number of rows for each chain."""
        self.charge(len(x))
        return map_chunks(lambda rows: self._log_prob(rows.clone()), x, rows=len(self._chains.slot))

    def __call__(
        self, kernel: Kernel, log_prob: LogProb, chains: Chains, tape: Tape, draws: int, generator: Generator
    ) -> None:
        _copy((self._chains, self._tape), (chains, tape))

        def run_ticks(count: int) -> Tensor:
            self.charge(count * len(chains.slot))
            for _ in range(count):
                self._step()
            return self._chains.slot

        with borrowed(generator):
            run_until_done(run_ticks, tape.end, len(chains.slot), draws, kernel.max_tries)
        _copy(tape[3:], self._tape[3:])


def _copy(into: Any, source: Any) -> None:
    """Copy leaf by leaf, as many rows as both sides have."""
    for target, values in zip(tree_leaves(into), tree_leaves(source), strict=True):
        if target.shape == values.shape:
            target.copy_(values)
        else:
            target[: len(values)] = values[: len(target)]


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], str | None]:
    """``function`` for arguments of the same shapes as these; and why a CUDA graph could not hold it, if so."""
    from torch.fx.experimental.proxy_tensor import make_fx  # takes seconds to import

    leaves, structure = tree_flatten(arguments)
    # Tracing flattens Pyro's handlers and vmap, which the compiler's own front end cannot follow.
    graph = make_fx(lambda *flat: function(*tree_unflatten(flat, structure)))(*leaves)
    with Inspection() as inspection:
        graph(*leaves)
    # torch's own samplers are faster on a CPU than the ones that the compiler would write.
    run = torch.compile(graph, fullgraph=True, dynamic=False, options={"fallback_random": True})
    return lambda *given: run(*tree_leaves(given)), inspection.hazard and f"it {inspection.hazard}"
