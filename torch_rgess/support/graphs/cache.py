"""The graphs of a run, by function and shapes. Where nothing can be captured, the functions are simply called."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from ..usage import Usage
from . import cuda
from .arguments import copy_into, signature, tensors_of, with_tensors
from .graph import Graph

KEPT, KEPT_ELEMENTS = 48, 2**28  # graphs; and what the target computes in all of them, since each keeps that memory
State = TypeVar("State")
Output = TypeVar("Output")


class _Entry(NamedTuple):
    graph: Graph
    buffers: Any  # the arguments that it reads
    alive: Any  # the objects whose ids are in its key


class Loop(Generic[State]):
    """``state = body(state, ...)``, over and over. The state may lie in a graph's buffers."""

    def __init__(self, state: State, advance: Callable[[State], State], shared: bool) -> None:
        self.state, self._advance, self._shared = state, advance, shared

    def step(self, count: int = 1) -> State:
        for _ in range(count):
            self.state = self._advance(self.state)
        return self.state

    def own(self, part: Output) -> Output:
        """A part of the state, safe from the next use of the same graph."""
        return with_tensors(torch.clone, part) if self._shared else part


class Graphs:
    """Replays functions as CUDA graphs. One may depend only on its arguments, and may not read on the host."""

    def __init__(self, usage: Usage | None = None) -> None:
        self.usage = usage or Usage()
        self.enabled = False
        self.work = 0  # elements that the target computes for a row
        self.refusals: dict[str, str] = {}  # by the function's name
        self.replayed: set[str] = set()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._inside = False

    @property
    def active(self) -> bool:
        """Whether a call would get a graph of its own. Within one graph's function, any other is a part of it."""
        return self.enabled and not self._inside

    def call(self, function: Callable[..., Output], *arguments: Any) -> Output:
        if not self.active or function.__name__ in self.refusals:
            return function(*arguments)
        entry = self._loaded(function, arguments, lambda buffers: function(*buffers))
        return with_tensors(torch.clone, self._run(function.__name__, entry.graph))

    def loop(self, body: Callable[..., State], state: State, *constants: Any) -> Loop[State]:
        if not self.active or body.__name__ in self.refusals:
            return Loop(state, lambda state: body(state, *constants), shared=False)
        entry = self._loaded(body, (state, *constants), lambda buffers: copy_into(buffers[0], body(*buffers)))

        def advance(state: State) -> State:
            self._run(body.__name__, entry.graph)
            return state

        return Loop(entry.buffers[0], advance, shared=True)

    def clear(self) -> None:
        self._evict(kept=0)
        self.replayed.clear()

    def _loaded(self, function: Callable, arguments: tuple, on: Callable[[Any], Any]) -> _Entry:
        key = signature((function, arguments))
        if (entry := self._entries.get(key)) is not None:
            self._entries.move_to_end(key)
            copy_into(entry.buffers, arguments)
            return entry
        buffers = with_tensors(_blank, arguments)
        copy_into(buffers, arguments)
        generators = [each for each in arguments if isinstance(each, Generator)]
        graph = Graph(lambda: on(buffers), tensors_of(arguments)[0].device, self.usage, generators)
        entry = self._entries[key] = _Entry(graph, buffers, function)
        self._evict(KEPT)
        return entry

    def _evict(self, kept: int) -> None:
        """Drop the graphs that have gone longest unused, until the rest are few and small enough."""
        captured = False
        while len(self._entries) > kept or self._elements > KEPT_ELEMENTS:
            captured |= self._entries.popitem(last=False)[1].graph.captured
        if captured:
            cuda.release()

    @property
    def _elements(self) -> int:
        return self.work * sum(entry.graph.rows or 0 for entry in self._entries.values())

    def _run(self, name: str, graph: Graph) -> Any:
        self._inside = True
        try:
            outputs = graph()
        finally:
            self._inside = False
        if graph.refusal is not None:
            self.refusals.setdefault(name, graph.refusal)
        elif graph.captured:
            self.replayed.add(name)
        return outputs


def _blank(like: Tensor) -> Tensor:
    return torch.empty_like(like, memory_format=torch.contiguous_format)


EAGER = Graphs()
