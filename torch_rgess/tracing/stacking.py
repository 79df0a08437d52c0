"""Running the like operations of a loop's steps as one, on tensors with a first axis for the steps."""

import operator
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import fx

from .draft import Draft
from .layouts import by_column
from .loops import Batch, batches
from .recording import aten, mapped
from .rewrites import pairwise_log_sum
from .values import has_rows

TAKE_A_SHAPE = {aten.reshape.default, aten.expand.default, aten.select_backward.default}
TAKE_AN_AXIS = {
    aten.sum.dim_IntList, aten.logsumexp.default, aten.select.int, aten._log_softmax.default, aten._softmax.default,
    pairwise_log_sum, by_column,
}  # fmt: skip
ELEMENTWISE = {aten._to_copy.default, torch.addcmul}  # beside those that torch tags so
SIGNS: dict[Any, tuple[int, int]] = {aten.add.Tensor: (1, 1), aten.sub.Tensor: (1, -1)}


class Layer(NamedTuple):
    stack: fx.Node
    place: int


class Term(NamedTuple):
    end: fx.Node  # the last step of its sum
    sign: int


def stacked(draft: Draft) -> Draft:
    order = batches(draft, partial(_stackable, draft))
    if all(len(batch) == 1 for batch in order):
        return draft
    stacker = _Stacker(draft, _sums(draft, order))
    for batch in order:
        stacker.add(batch)
    stacker.new.prune()
    return stacker.new


def _stackable(draft: Draft, node: fx.Node) -> bool:
    if node not in draft.pure or not has_rows(draft.values[node].shape):
        return False
    op: Any = node.target
    if any(isinstance(each, fx.Node) for each in node.kwargs.values()):
        return False
    if op in TAKE_A_SHAPE or op in TAKE_AN_AXIS:
        return node.args[1] not in (None, []) and draft.values[node.args[0]].shape != ()  # type: ignore[index]
    if op not in ELEMENTWISE and torch.Tag.pointwise not in getattr(op, "tags", ()):
        return False
    # A plain number has less say in a result's dtype than a stack of them would.
    dtypes = {draft.values[each].like.dtype for each in node.all_input_nodes if each in draft.values}
    return len(dtypes - {torch.bool}) < 2


def _sums(draft: Draft, order: list[Batch]) -> dict[fx.Node, Term]:
    """The terms of each running sum that may be taken in any order."""
    steps = {
        node
        for node, *others in order
        if node.target in SIGNS and not others and node in draft.pure and node not in draft.as_written
        if len(node.all_input_nodes) == 2 and not node.kwargs
    }
    terms: dict[fx.Node, Term] = {}
    for node in filter(steps.__contains__, reversed(draft.graph.nodes)):
        total, parts = draft.values[node], [draft.values.get(each) for each in node.all_input_nodes]
        if all(each and (each.shape, each.like.dtype) == (total.shape, total.like.dtype) for each in parts):
            end, sign = terms.get(node, Term(node, 1))
            for each, own in zip(node.all_input_nodes, SIGNS[node.target], strict=True):
                if len(each.users) == 1:
                    terms[each] = Term(end, sign * own)
    return terms


class _Stacker:
    def __init__(self, old: Draft, sums: dict[fx.Node, Term]) -> None:
        self.old, self.sums, self.new = old, sums, Draft()
        self.nodes: dict[fx.Node, fx.Node | None] = {}  # None is a term that has been added elsewhere
        self.layers: dict[fx.Node, Layer] = {}
        self.heights: dict[fx.Node, int] = {}
        self.known: dict[Any, fx.Node] = {}

    def add(self, batch: Batch) -> None:
        first, old, new = batch[0], self.old, self.new
        if first in old.constants:
            self.nodes[first] = new.constant(old.constants[first])
        elif len(batch) > 1:
            self._add_together(batch)
        elif any(self.nodes.get(each, each) is None for each in first.all_input_nodes):
            left, right = map(self.single, first.all_input_nodes)
            negated = right is not None and first.target is aten.sub.Tensor
            self.nodes[first] = self.call(torch.neg, right) if negated else left or right
        else:
            node = self.nodes[first] = new.graph.node_copy(first, self.single)
            if first in old.values:
                new.values[node] = old.values[first]
            new.inputs += [node] * (first in old.inputs)
            new.effects |= {node} if first in old.effects else set()

    def _arguments(self, batch: Batch) -> list[Any]:
        op, value = batch[0].target, self.old.values[batch[0]]
        columns: list[Any] = list(zip(*(node.args for node in batch), strict=True))
        if op not in TAKE_A_SHAPE and op not in TAKE_AN_AXIS:
            return [
                self.gathered(column, len(value.shape), value.like.device)
                if isinstance(column[0], fx.Node) and len(set(column)) > 1
                else fx.map_arg(column[0], self.single)
                for column in columns
            ]
        rank = len(value.shape if op is aten.expand.default else self.old.values[columns[0][0]].shape)
        rest: list[Any] = [fx.map_arg(each, self.single) for each in batch[0].args[1:]]
        if op is aten.select_backward.default:
            rest[1] = rest[1] % len(value.shape) + 1
        rest[0] = [len(batch), *rest[0]] if op in TAKE_A_SHAPE else mapped(lambda axis: axis % rank + 1, rest[0])
        return [self.gathered(columns[0], rank, value.like.device), *rest]

    def _add_together(self, batch: Batch) -> None:
        op: Any = batch[0].target
        value = self.old.values[batch[0]]
        stack = self.new.graph.call_function(op, tuple(self._arguments(batch)), dict(batch[0].kwargs))
        self.new.values[stack], self.heights[stack] = replace(value, shape=(len(batch), *value.shape)), len(batch)
        self.layers |= {node: Layer(stack, place) for place, node in enumerate(batch)}
        terms = defaultdict(list)
        for node in filter(self.sums.__contains__, batch):
            terms[self.sums[node]].append(node)
        for each in terms.values():
            if len(each) > 2:
                total = self.call(aten.sum.dim_IntList, self.gathered(each, len(value.shape), value.like.device), (0,))
                self.nodes |= {**dict.fromkeys(each), each[0]: total}

    def single(self, node: fx.Node) -> fx.Node | None:
        if node not in self.nodes:
            stack, place = self.layers[node]
            self.nodes[node] = self.call(operator.getitem, self.call(torch.unbind, stack), place)
        return self.nodes[node]

    def gathered(self, nodes: Batch, rank: int, device: torch.device) -> fx.Node:
        """Stacked, and each with ``rank`` axes."""
        padding = (slice(None), *[None] * (rank - len(self.old.values[nodes[0]].shape)))
        if all(node in self.old.constants for node in nodes):
            return self.new.constant(torch.stack([self.old.constants[node] for node in nodes]).to(device)[padding])
        parts = [self._run(stack, list(run)) for stack, run in groupby(nodes, self._stack_of)]
        whole = parts[0] if len(parts) == 1 else self.call(torch.cat, tuple(parts))
        return whole if len(padding) == 1 else self.call(operator.getitem, whole, padding)

    def _stack_of(self, node: fx.Node) -> fx.Node | None:
        return self.layers[node].stack if node in self.layers else None

    def _run(self, stack: fx.Node | None, nodes: Batch) -> fx.Node:
        if stack is not None:
            places = [self.layers[node].place for node in nodes]
            rising = list(range(min(places), min(places) + len(places)))
            if rising in (places, places[::-1]):  # a gradient goes through the steps backwards
                if len(places) < self.heights[stack]:
                    stack = self.call(torch.narrow, stack, 0, rising[0], len(rising))
                return stack if rising == places else self.call(torch.flip, stack, (0,))
        return self.call(torch.stack, tuple(map(self.single, nodes)))

    def call(self, op: Any, *args: Any) -> fx.Node:
        key = op, repr(args)
        if key not in self.known:
            self.known[key] = self.new.graph.call_function(op, args)
        return self.known[key]
