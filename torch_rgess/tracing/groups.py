"""Observations in groups, as in a multilevel model's ``effects[group]``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.sums import sum_by
from .recording import Size, aten, leaves
from .values import Shape, Value

LEAST_DATA, DATA_EACH = 64, 2  # observations for folding to repay: in all, and for each coefficient


class Grouping:
    """The group of each observation. Only the groups that have some are counted."""

    def __init__(self, index: Tensor, length: int) -> None:
        observed, labels = (index % length).unique(return_inverse=True)
        self.labels, self.count = Value.of(labels), len(observed)
        self.observed = Value.of(observed) if self.count < length else None

    @classmethod
    def of(cls, effects: Value, indices: list[Value | None]) -> "Grouping | None":
        """That of ``effects[:, index]``, if the index is data and the groups are few beside the observations."""
        if len(effects.shape) != 2 or len(indices) != 2 or indices[0] is not None or (index := indices[1]) is None:
            return None
        rows, length = effects.shape
        if not (isinstance(rows, Size) and isinstance(length, int) and index.fixed and index.like.dtype == torch.long):
            return None
        many = index.like.dim() == 1 and len(index.like) >= max(LEAST_DATA, DATA_EACH * length)
        return cls(index.like, length) if many else None

    def matches(self, other: "Grouping") -> bool:
        return self is other or (self.count == other.count and torch.equal(self.labels.like, other.labels.like))

    def totals(self, columns: Tensor) -> Tensor:
        """``[..., observations] -> [..., groups]``: the sums within each group."""
        return sum_by(self.labels.like, columns.movedim(-1, 0), self.count).movedim(0, -1).contiguous()

    def orthogonalised(self, weights: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """A QR factorisation of ``[m, observations]`` weights within each group, by Gram-Schmidt.

        Returns:
            The ``[m + k, m, groups]`` coordinates of the weights and of the ``[k, observations]`` basis in each
            group's Q; and the part of the basis that is orthogonal to all of them.
        """
        labels, units = self.labels.like, weights[:0]
        for column in weights:
            # What shrinks again in a second pass was rounding error (Kahan's "twice is enough").
            lengths = []
            for _ in range(2):
                column = column - (units * self.totals(units * column)[:, labels]).sum(0)
                lengths.append(self.totals(column.square()).sqrt())
            factors = torch.where(lengths[1] > lengths[0] / 2, 1 / lengths[1], 0.0)
            units = torch.cat([units, (column * factors[labels])[None]])
        coordinates = torch.stack([self.totals(unit * torch.cat([weights, basis])) for unit in units], 1)
        for unit, along in zip(units, coordinates[len(weights) :].unbind(1), strict=True):
            basis = basis - unit * along[:, labels]
        return coordinates, basis


class Indexed(NamedTuple):
    """A tensor that repeats each group's number for its observations."""

    effects: Value  # [rows, groups]
    grouping: Grouping


def common_grouping(op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape) -> Grouping | None:
    """The grouping, if an elementwise operation gives the same result for all the observations of a group."""
    if torch.Tag.pointwise not in op.tags or op is aten.clone.default or len(shape) != 2:
        return None
    varying = [each for each in args if isinstance(each, Value) and not is_column(each.bare)]
    if not varying or any(isinstance(each, Value) for each in leaves(kwargs)):
        return None
    if not all(each.indexed and each.indexed.grouping.matches(varying[0].indexed.grouping) for each in varying):
        return None
    return varying[0].indexed.grouping


def is_column(value: Value) -> bool:
    """Whether it is the same for all observations."""
    return value.shape[-1:] in ((), (1,))
