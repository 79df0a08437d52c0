"""Folding the data of a regression: which tensors are linear along the observations, or products of two that are."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import linear
from .groups import DATA_EACH, LEAST_DATA, Grouping, Indexed, is_column
from .linear import Effect, Linear
from .recording import Size, aten
from .values import Shape, Value, per_row
from .writer import Arithmetic, Writer

MOST_ELEMENTS = 2**24  # of a basis
MOST_TERMS = 4  # products in one sum, and effects in one predictor
SMALL_RANK = 64  # up to which a matrix product costs no more than the elementwise passes that it replaces
FOLDED = (torch.float32, torch.float64)


class Product(NamedTuple):
    one: Linear
    other: Linear
    scale: Value  # one number for each row, kept apart so that a square stays a square


class Polynomial(NamedTuple):
    """``[rows, n]``, or its transpose: a linear part, plus products of two."""

    linear: Linear | None
    products: tuple[Product, ...] = ()
    transposed: bool = False


def follow(write: Writer, op: Any, args: tuple, step: Arithmetic | None, result: Value, as_written: bool) -> Value:
    """``result``, with its polynomial if it has one."""
    if len(result.shape) != 2 or result.fixed or result.like.dtype not in FOLDED:
        return result
    form = _after(write, op, args, step, result.shape)
    if form is None or len(form.products) > MOST_TERMS:
        return result
    count = result.shape[not form.transposed]
    parts = [part for part in (form.linear, *(each for pair in form.products for each in pair[:2])) if part is not None]
    if not isinstance(count, int) or not all(_repays(part, count) for part in parts):
        return result
    part, like = form.linear, result.like
    plain = part is not None and part.multiplied and part.rank <= SMALL_RANK and not (part.effects or form.products)
    if as_written or step is None or not plain:
        return Value(result.shape, like, result.node, make=result.make, affine=result.affine, polynomial=form)

    def make() -> Value:  # an intercept, or a sign for each observation, goes into the one product
        assert part is not None and part.coefficients is not None
        return write.times(write.cast(part.coefficients, like.dtype), part.matrix().to(like.dtype))

    return Value(result.shape, like, None, make=make, polynomial=form)


def of_effects(write: Writer, indexed: Indexed, weights: Tensor | None = None) -> Polynomial | None:
    """The polynomial of ``effects[group] * weights``."""
    effects, grouping = indexed
    if effects.like.dtype not in FOLDED:
        return None
    weights = torch.ones_like(grouping.labels.like) if weights is None else weights
    effect = Effect(write.cast(effects, torch.float64), weights.double())
    return Polynomial(Linear(None, (), False, (effect,), grouping))


def summed(write: Writer, value: Value, axes: list[int]) -> Value | None:
    """A polynomial's sum over the observations, ``[rows, 1]``."""
    form: Polynomial | None = value.polynomial
    if form is None or form.transposed or axes != [1]:
        return None
    terms = [write.do("mul", linear.inner(write, one, other), scale) for one, other, scale in form.products]
    if form.linear is not None:
        ones = value.like.new_ones(per_row(value.shape), 1, dtype=torch.float64)
        terms.append(linear.times(write, form.linear, ones))
    return write.cast(linear.total(write, terms), value.like.dtype)


def contracted(write: Writer, left: Value, right: Value) -> Value | None:
    """A matrix product over the observations, as in a regression's gradient."""
    data, value = (left, right) if left.fixed else (right, left)
    form: Polynomial | None = value.polynomial
    if not data.fixed or form is None or form.linear is None or form.products or form.transposed != left.fixed:
        return None
    product = linear.times(write, form.linear, (data.like.T if left.fixed else data.like).double())
    product = write.cast(product, value.like.dtype)
    return write.transposed(product) if left.fixed else product


def summed_by_group(write: Writer, value: Value, grouping: Grouping) -> Value | None:
    """The sums within each group, as in the gradient of their effects."""
    form: Polynomial | None = value.polynomial
    if form is None or form.linear is None or form.products or form.transposed or not form.linear.grouped_as(grouping):
        return None
    return write.cast(linear.group_totals(write, form.linear, grouping), value.like.dtype)


def _repays(part: Linear, count: int) -> bool:
    return part.rank <= min(count / DATA_EACH, MOST_ELEMENTS / count) and len(part.effects) <= MOST_TERMS


def _after(write: Writer, op: Any, args: tuple, step: Arithmetic | None, shape: Shape) -> Polynomial | None:
    if op is aten.mm.default:
        return _predictor(write, *args)
    form: Polynomial | None = args[0].polynomial if args and isinstance(args[0], Value) else None
    if form is not None and (op is aten.t.default or (op is aten.permute.default and args[1] == [1, 0])):
        return form._replace(transposed=not form.transposed)
    if not (isinstance(shape[0], Size) and isinstance(shape[1], int) and shape[1] >= LEAST_DATA):
        return None
    if op is aten.xlogy.Tensor:
        return _counts_times_log(write, *args)
    if form is not None and op is aten.pow.Tensor_Scalar and args[1] == 2:
        step = Arithmetic("mul", args[0], args[0])
    if step is None or not all(each.polynomial or each.fixed or is_column(each) for each in step[1:]):
        return None
    kind, left, right = step
    if kind == "mul" and not (left.polynomial and right.polynomial):
        left, right = (right, left) if right.polynomial or is_column(left) else (left, right)
    elif kind == "mul" and left.indexed:
        left, right = right, left
    one = _of(write, left, shape)
    if one is None:
        return None
    if kind in ("mul", "div") and right.polynomial is None:
        return _scaled(write, one, kind, right)
    if kind in ("mul", "div") and right.indexed and (by_group := _scaled_by_group(write, one, kind, right.indexed)):
        return by_group
    other = _of(write, right, shape)
    if other is None or kind == "div":
        return None
    if kind == "mul":
        return _product(one, other)
    other = other if kind == "add" else _scaled(write, other, "mul", Value.number(-1, right.like))
    return other and _sum(write, one, other)


def _predictor(write: Writer, left: Value, right: Value) -> Polynomial | None:
    data, value = (left, right) if left.fixed else (right, left)
    basis = data.like.T if left.fixed else data.like
    if not data.fixed or not isinstance(value.shape[left.fixed], Size):
        return None
    if basis.shape[1] < LEAST_DATA or not len(basis) or not basis.isfinite().all():
        return None
    coefficients = write.cast(write.transposed(value) if left.fixed else value, torch.float64)
    return Polynomial(Linear(coefficients, (basis,), multiplied=True), transposed=left.fixed)


def _counts_times_log(write: Writer, counts: Value, rates: Value) -> Polynomial | None:
    """``xlogy``, as a Poisson density has it. A group whose counts are all 0 may have any rate."""
    if rates.indexed is None or not counts.fixed or counts.like.numel() != rates.shape[1] or is_column(counts):
        return None
    (effects, grouping), weights = rates.indexed, counts.like.flatten()
    if counts.like.dtype != effects.like.dtype or not weights.isfinite().all():
        return None
    some = Value.of(grouping.totals(weights.abs()) > 0)
    inside = write.emit(aten.where.self, (some, effects, Value.number(1, weights)), {}, effects.shape, effects.like)
    return of_effects(write, Indexed(write(aten.log.default, inside), grouping), weights)


def _of(write: Writer, value: Value, shape: Shape) -> Polynomial | None:
    """A value as a polynomial. Data, or one number for each row, are the simplest."""
    if value.polynomial is not None:
        return value.polynomial
    ones = value.like.new_ones((), dtype=torch.float64)
    if not value.fixed:
        value, basis = write.cast(value, torch.float64), ones
    elif value.like.isfinite().all():
        value, basis = Value.of(ones), value.like
    else:
        return None
    return Polynomial(Linear(write.expanded(value, (shape[0], 1)), (basis.expand(1, shape[1]),)))  # type: ignore[arg-type]


def _scaled(write: Writer, form: Polynomial, kind: str, factor: Value) -> Polynomial | None:
    part, products = form[:2]
    if is_column(factor):
        factor = write.cast(factor, torch.float64)
        products = tuple(each._replace(scale=write.do(kind, each.scale, factor)) for each in products)
        return Polynomial(part and linear.scaled(write, part, kind, factor), products)
    weights = factor.like.double().flatten() ** (1 if kind == "mul" else -1)
    if not weights.isfinite().all():
        return None
    products = tuple(each._replace(one=each.one.weighted(weights)) for each in products)
    return Polynomial(part and part.weighted(weights), products)


def _scaled_by_group(write: Writer, form: Polynomial, kind: str, factor: Indexed) -> Polynomial | None:
    part, (effects, grouping) = form.linear, factor
    if part is None or form.products or not part.grouped_as(grouping) or part.rank + len(part.effects) > MOST_TERMS:
        return None
    return Polynomial(linear.scaled_by_group(write, part, kind, write.cast(effects, torch.float64), grouping))


def _product(one: Polynomial, other: Polynomial) -> Polynomial | None:
    left, right = one.linear, other.linear
    if one.products or other.products or left is None or right is None or not left.grouped_as(right.grouping):
        return None
    like = (left.coefficients or left.effects[0].values).like
    return Polynomial(None, (Product(left, right, Value.number(1, like)),))


def _sum(write: Writer, one: Polynomial, other: Polynomial) -> Polynomial | None:
    left, right = one.linear, other.linear
    if left is None or right is None:
        return Polynomial(left or right, one.products + other.products)
    if not left.grouped_as(right.grouping):
        return None
    return Polynomial(linear.joined(write, left, right), one.products + other.products)
