"""Folding the data of a regression.

Along n observations, a linear predictor is c·B: a few coefficients for each row, times a basis that holds the data.
So are its residuals. Their sum of squares is then |R c|², with R from a QR factorisation of B that is made once.
That is as accurate as the sum itself, which the normal equations would not be. All of it is in float64.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .recording import Size, aten
from .values import Shape, Value
from .writer import Arithmetic, Writer

LEAST_DATA, DATA_EACH = 64, 2  # observations for it to repay: in all, and for each coefficient
MOST_ELEMENTS = 2**24  # of a basis
MOST_TERMS = 4  # products in one sum
SMALL_RANK = 64  # up to which a matrix product costs no more than the elementwise passes that it replaces


class Linear(NamedTuple):
    coefficients: Value  # [rows, k]
    basis: tuple[Tensor, ...]  # pieces of [k, n]
    multiplied: bool = False  # the function itself made a part of it by a matrix product

    @property
    def rank(self) -> int:
        return sum(map(len, self.basis))

    def matrix(self) -> Tensor:
        first = self.basis[0]
        return torch.cat(self.basis, out=first.new_empty(self.rank, first.shape[1], dtype=torch.float64))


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
    if len(result.shape) != 2 or result.fixed or result.like.dtype not in (torch.float32, torch.float64):
        return result
    form = _after(write, op, args, step, result.shape)
    if form is None or len(form.products) > MOST_TERMS:
        return result
    count = result.shape[not form.transposed]
    parts = [part for part in (form.linear, *(each for pair in form.products for each in pair[:2])) if part is not None]
    if not isinstance(count, int) or any(part.rank > min(count / DATA_EACH, MOST_ELEMENTS / count) for part in parts):
        return result
    linear, like = form.linear, result.like
    if (
        as_written
        or step is None
        or form.products
        or linear is None
        or not linear.multiplied
        or linear.rank > SMALL_RANK
    ):
        return Value(result.shape, like, result.node, make=result.make, affine=result.affine, polynomial=form)

    def make() -> Value:  # an intercept, or a sign for each observation, goes into the one product
        return write.times(write.cast(linear.coefficients, like.dtype), linear.matrix().to(like.dtype))

    return Value(result.shape, like, None, make=make, polynomial=form)


def summed(write: Writer, value: Value, axes: list[int]) -> Value | None:
    """A polynomial's sum over the observations, ``[rows, 1]``."""
    form: Polynomial | None = value.polynomial
    if form is None or form.transposed or axes != [1]:
        return None
    terms = [_inner(write, *pair) for pair in form.products]
    if form.linear is not None:
        terms.append(write.times(form.linear.coefficients, form.linear.matrix().sum(1, keepdim=True)))
    total = terms.pop()
    for term in terms:
        total = write.do("add", total, term)
    return write.cast(total, value.like.dtype)


def contracted(write: Writer, left: Value, right: Value) -> Value | None:
    """A matrix product over the observations, as in a regression's gradient."""
    data, value = (left, right) if left.fixed else (right, left)
    form: Polynomial | None = value.polynomial
    if not data.fixed or form is None or form.linear is None or form.products or form.transposed != left.fixed:
        return None
    matrix = form.linear.matrix() @ (data.like.T if left.fixed else data.like).double()
    product = write.cast(write.times(form.linear.coefficients, matrix), value.like.dtype)
    return write.transposed(product) if left.fixed else product


def _inner(write: Writer, one: Linear, other: Linear, scale: Value) -> Value:
    same = list(map(id, one.basis)) == list(map(id, other.basis))
    basis = one.matrix() if same else torch.cat([one.matrix(), other.matrix()])
    root = torch.linalg.qr(basis.T, mode="r").R.T
    left = write.times(one.coefficients, root[: one.rank])
    right = left if one is other else write.times(other.coefficients, root[-other.rank :])
    return write.do("mul", write.summed(write.do("mul", left, right), [1]), scale)


def _after(write: Writer, op: Any, args: tuple, step: Arithmetic | None, shape: Shape) -> Polynomial | None:
    if op is aten.mm.default:
        return _predictor(write, *args)
    form: Polynomial | None = args[0].polynomial if args and isinstance(args[0], Value) else None
    if form is not None and (op is aten.t.default or (op is aten.permute.default and args[1] == [1, 0])):
        return form._replace(transposed=not form.transposed)
    if not (isinstance(shape[0], Size) and isinstance(shape[1], int) and shape[1] >= LEAST_DATA):
        return None
    if form is not None and op is aten.pow.Tensor_Scalar and args[1] == 2:
        step = Arithmetic("mul", args[0], args[0])
    if step is None or not all(each.polynomial or each.fixed or _is_column(each) for each in step[1:]):
        return None
    kind, left, right = step
    if kind == "mul" and not (left.polynomial and right.polynomial):
        left, right = (right, left) if right.polynomial or _is_column(left) else (left, right)
    one = _of(write, left, shape)
    if one is None:
        return None
    if kind in ("mul", "div") and right.polynomial is None:
        return _scaled(write, one, kind, right)
    other = _of(write, right, shape)
    if other is None or kind == "div":
        return None
    if kind == "mul":
        if one.products or other.products or one.linear is None or other.linear is None:
            return None
        return Polynomial(None, (Product(one.linear, other.linear, Value.number(1, one.linear.coefficients.like)),))
    other = other if kind == "add" else _scaled(write, other, "mul", Value.number(-1, right.like))
    return other and Polynomial(_joined(write, one.linear, other.linear), one.products + other.products)


def _predictor(write: Writer, left: Value, right: Value) -> Polynomial | None:
    data, value = (left, right) if left.fixed else (right, left)
    basis = data.like.T if left.fixed else data.like
    if not data.fixed or not isinstance(value.shape[left.fixed], Size):
        return None
    if basis.shape[1] < LEAST_DATA or not len(basis) or not basis.isfinite().all():
        return None
    coefficients = write.cast(write.transposed(value) if left.fixed else value, torch.float64)
    return Polynomial(Linear(coefficients, (basis,), multiplied=True), transposed=left.fixed)


def _is_column(value: Value) -> bool:
    return value.shape[-1:] in ((), (1,))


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
    linear, products = form[:2]
    if _is_column(factor):
        factor = write.cast(factor, torch.float64)
        linear = linear and linear._replace(coefficients=write.do(kind, linear.coefficients, factor))
        return Polynomial(linear, tuple(each._replace(scale=write.do(kind, each.scale, factor)) for each in products))
    weights = factor.like.double() ** (1 if kind == "mul" else -1)
    if not weights.isfinite().all():
        return None

    def weighted(part: Linear) -> Linear:
        return part._replace(basis=(part.matrix().mul_(weights),))

    return Polynomial(linear and weighted(linear), tuple(each._replace(one=weighted(each.one)) for each in products))


def _joined(write: Writer, one: Linear | None, other: Linear | None) -> Linear | None:
    if one is None or other is None:
        return one or other
    parts = [one.coefficients, other.coefficients]
    shape = parts[0].shape[0], one.rank + other.rank
    coefficients = write.emit(aten.cat.default, (parts, 1), {}, shape, parts[0].like)
    return Linear(coefficients, one.basis + other.basis, one.multiplied or other.multiplied)
