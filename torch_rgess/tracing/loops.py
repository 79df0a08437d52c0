"""Finding a Python loop in a graph: operations that are alike, and of which none needs another's result.

In a recursion these are all but the few that carry the state, such as every step's emission and most of the gradient.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from torch import fx

from .draft import Draft
from .values import per_row

FEWEST = 6  # with fewer, stacking and parting them costs what it saves
WIDEST = 256  # elements for each row of a stack, which bounds the memory however long the loop
DEPTH = 3  # how far back two operations must look the same

Batch = list[fx.Node]


def batches(draft: Draft, stackable: Callable[[fx.Node], bool]) -> list[Batch]:
    """Every node once, in an order in which they can run. Those of one batch can run as one."""
    nodes = list(draft.graph.nodes)
    needs = {node: node.all_input_nodes for node in nodes}
    kinds = _kinds(draft, needs)
    ordered = [node for node in draft.in_place if node in needs]
    for earlier, later in zip(ordered, ordered[1:], strict=False):
        needs[later] = [*dict.fromkeys([*needs[later], earlier])]
    needs[nodes[-1]] = nodes[:-1]  # the output
    planned: dict[fx.Node, Batch] = {}
    for alike in _independent(kinds, needs):
        if all(map(stackable, alike)):
            planned |= {node: batch for batch in _cut(draft, alike) for node in batch}
    return list(_scheduled(needs, planned))


def _kinds(draft: Draft, inputs: dict[fx.Node, list[fx.Node]]) -> dict[fx.Node, int]:
    """Number the nodes, alike where the same operation is done on arguments that were made in the same way."""
    nodes = list(inputs)
    numbers: dict[Any, int] = {}

    def number(key: Any) -> int:
        return numbers.setdefault(key, len(numbers))

    def form(node: fx.Node) -> Any:
        value = draft.values.get(node)
        return node.name if value is None else number((value.shape, value.like.dtype, value.like.device))

    forms = {node: form(node) for node in nodes}
    kinds = {}
    for node in nodes:
        arguments = repr(fx.map_arg((node.args, node.kwargs), lambda each: [forms[each]]))
        kinds[node] = number((node.target if node.op == "call_function" else None, arguments, forms[node]))
    # What every step takes is told apart by what it is, and not by how it was made.
    shared = {node: number(node) for node in nodes if len(node.users) >= FEWEST and node not in draft.constants}
    for _ in range(DEPTH):
        seen = kinds | shared
        kinds = {node: number((kinds[node], *(seen[each] for each in inputs[node]))) for node in nodes}
    return kinds


def _independent(kinds: dict[fx.Node, int], needs: dict[fx.Node, list[fx.Node]]) -> list[Batch]:
    """The nodes of each common kind that never comes before itself."""
    alike = defaultdict(list)
    for node, kind in kinds.items():
        alike[kind].append(node)
    common = [members for members in alike.values() if len(members) >= FEWEST]
    bits = {node: 1 << place for place, members in enumerate(common) for node in members}
    through: dict[fx.Node, int] = {}  # the kinds on any way to a node, its own included
    recurrent = 0
    for node, inputs in needs.items():
        before, own = 0, bits.get(node, 0)
        for each in inputs:
            before |= through[each]
        through[node], recurrent = before | own, recurrent | (before & own)
    return [members for members in common if not bits[members[0]] & recurrent]


def _cut(draft: Draft, alike: Batch) -> list[Batch]:
    tensors = [each for each in (alike[0], *alike[0].all_input_nodes) if each in draft.values]
    size = WIDEST // max(1, *(per_row(draft.values[each].shape) for each in tensors))
    parts = [alike[first : first + size] for first in range(0, len(alike), size)] if size else []
    return [part for part in parts if len(part) >= FEWEST]


def _scheduled(needs: dict[fx.Node, list[fx.Node]], planned: dict[fx.Node, Batch]) -> Iterator[Batch]:
    """Order the batches as near to the first order as can be, so that little is kept for long."""
    nodes = list(needs)
    lacking, waiters = [len(inputs) for inputs in needs.values()], defaultdict(list)
    for place, node in enumerate(nodes):
        for each in needs[node]:
            waiters[each].append(place)
    ready = [place for place, count in enumerate(lacking) if not count]
    held: dict[fx.Node, list[int]] = {}  # by a batch's first member: those that are ready
    while ready or held:
        if not ready:  # two batches wait for each other, so one is given up
            first = next(iter(held))
            ready = sorted(held.pop(first))
            for node in planned[first]:
                del planned[node]
        place = heapq.heappop(ready)
        batch = planned.get(nodes[place], [nodes[place]])
        held.setdefault(batch[0], []).append(place)
        if len(held[batch[0]]) == len(batch):
            del held[batch[0]]
            yield batch
            for waiter in (each for node in batch for each in waiters[node]):
                lacking[waiter] -= 1
                if not lacking[waiter]:
                    heapq.heappush(ready, waiter)
