"""What is linear in a few numbers, along many observations; and its sums, which cost nothing for each observation.

A linear predictor is c·B: a few coefficients for each row, times a basis that holds the data. So are its residuals.
Their sum of squares is then |R c|², with R from a QR factorisation of B that is made once. That is as accurate as the
sum itself, which the normal equations would not be. Groups' effects add a small factorisation within each group.
All of it is in float64.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .groups import Grouping
from .recording import aten
from .values import Value
from .writer import Writer


class Effect(NamedTuple):
    """``values[:, group] * weights``: a varying intercept, or a varying slope."""

    values: Value  # [rows, groups]
    weights: Tensor  # [n]


class Linear(NamedTuple):
    """``coefficients @ basis``, plus the effects."""

    coefficients: Value | None  # [rows, k]
    basis: tuple[Tensor, ...]  # pieces of [k, n]
    multiplied: bool = False  # the function itself made a part of it by a matrix product
    effects: tuple[Effect, ...] = ()
    grouping: Grouping | None = None  # of all the effects

    @property
    def rank(self) -> int:
        return sum(map(len, self.basis))

    def matrix(self) -> Tensor:
        pieces = self.basis or (self.effects[0].weights[None][:0],)
        return torch.cat(pieces, out=pieces[0].new_empty(self.rank, pieces[0].shape[1], dtype=torch.float64))

    def grouped_as(self, grouping: Grouping | None) -> bool:
        """Whether its effects, if it has any, can stand beside those of that grouping."""
        return self.grouping is None or grouping is None or self.grouping.matches(grouping)

    def weighted(self, weights: Tensor) -> "Linear":
        """Times a number for each observation."""
        effects = tuple(Effect(each.values, each.weights * weights) for each in self.effects)
        return self._replace(basis=(self.matrix().mul_(weights),) if self.basis else (), effects=effects)


def scaled(write: Writer, form: Linear, kind: str, column: Value) -> Linear:
    """Multiply or divide by a number for each row."""
    effects = tuple(Effect(write.do(kind, each.values, column), each.weights) for each in form.effects)
    return form._replace(coefficients=form.coefficients and write.do(kind, form.coefficients, column), effects=effects)


def scaled_by_group(write: Writer, form: Linear, kind: str, values: Value, grouping: Grouping) -> Linear:
    """Multiply or divide by a number for each group, which makes an effect of each coefficient."""
    effects = list(form.effects)
    if (all_ := form.coefficients) is not None:
        for at, weights in enumerate(form.matrix()):
            column = write.emit(aten.slice.Tensor, (all_, 1, at, at + 1), {}, (all_.shape[0], 1), all_.like)
            effects.append(Effect(column, weights))
    return Linear(None, (), False, tuple(Effect(write.do(kind, each, values), by) for each, by in effects), grouping)


def joined(write: Writer, one: Linear, other: Linear) -> Linear:
    """The sum of two."""
    coefficients = one.coefficients or other.coefficients
    if one.coefficients and other.coefficients:
        parts, shape = [one.coefficients, other.coefficients], (one.coefficients.shape[0], one.rank + other.rank)
        coefficients = write.emit(aten.cat.default, (parts, 1), {}, shape, one.coefficients.like)
    multiplied, effects = one.multiplied or other.multiplied, one.effects + other.effects
    return Linear(coefficients, one.basis + other.basis, multiplied, effects, one.grouping or other.grouping)


def total(write: Writer, terms: Iterable[Value]) -> Value:
    return reduce(partial(write.do, "add"), terms)


def times(write: Writer, form: Linear, matrix: Tensor) -> Value:
    """The product with an ``[n, j]`` matrix."""
    terms = [write.times(form.coefficients, form.matrix() @ matrix)] if form.coefficients else []
    if (grouping := form.grouping) is not None:
        terms += [write.times(values, grouping.totals(matrix.T * weights).T) for values, weights in form.effects]
    return total(write, terms)


def group_totals(write: Writer, form: Linear, grouping: Grouping) -> Value:
    """The sums within each group, ``[rows, groups]``."""
    terms = [write.times(form.coefficients, grouping.totals(form.matrix()))] if form.coefficients else []
    terms += [write.do("mul", values, Value.of(grouping.totals(weights))) for values, weights in form.effects]
    return total(write, terms)


def inner(write: Writer, one: Linear, other: Linear) -> Value:
    """The sum of their product over the observations, ``[rows, 1]``."""
    data = [[*map(id, part.basis), *(id(each.weights) for each in part.effects)] for part in (one, other)]
    parts = [one] if data[0] == data[1] else [one, other]
    basis = one.matrix() if len(parts) == 1 else torch.cat([one.matrix(), other.matrix()])
    weights = [each.weights for part in parts for each in part.effects]
    within = basis.new_zeros(len(basis), 0, 0)
    if (grouping := one.grouping or other.grouping) is not None:
        within, basis = grouping.orthogonalised(torch.stack(weights), basis)
    root = torch.linalg.qr(basis.T, mode="r").R.T

    def coordinates(part: Linear, effect: int, row: int) -> list[Value | None]:
        """In orthonormal axes: those within the groups, and the others. Its data begin at these two places."""
        rows = slice(row, row + part.rank)
        pairs = list(zip(part.effects, within[effect:], strict=False))
        blocks: list[Value | None] = []
        for axis in range(len(weights)):
            terms = [write.do("mul", each.values, Value.of(factors[axis])) for each, factors in pairs]
            if part.coefficients:
                terms.append(write.times(part.coefficients, within[len(weights) :][rows, axis]))
            blocks.append(total(write, terms))
        return [*blocks, part.coefficients and write.times(part.coefficients, root[rows])]

    left = coordinates(one, 0, 0)
    right = left if one is other else coordinates(other, len(weights) - len(other.effects), len(root) - other.rank)
    products = (write.do("mul", a, b) for a, b in zip(left, right, strict=True) if a and b)
    return total(write, (write.summed(each, [1]) for each in products))
