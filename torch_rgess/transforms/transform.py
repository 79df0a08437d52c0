"""A rescaling and then a bending. Either may be absent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..support.trees import portable
from .bending import Bending
from .rescaling import Rescaling


@portable
@dataclass(frozen=True)
class Transform:
    bending: Bending | None = None
    rescaling: Rescaling | None = None

    def __bool__(self) -> bool:
        return self.bending is not None or self.rescaling is not None

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z, and ``[n]``: the log of the Jacobian's determinant, which the log-density in y has in addition."""
        if self.rescaling is None:
            z, added = y, y.new_zeros(len(y))
        else:
            z, _, log_factors, _ = self.rescaling.forward(y)
            added = log_factors.sum(1)
        return z if self.bending is None else self.bending.forward(z), added

    def inverse(self, z: Tensor) -> Tensor:
        z = z if self.bending is None else self.bending.inverse(z)
        return z if self.rescaling is None else self.rescaling.inverse(z)

    def values(self, function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        """The log-density in y, from a ``function`` that gives it in z."""
        if not self:
            return function(y)
        z, added = self.forward(y)
        return function(z) + added

    def values_and_gradients(self, function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        """The same for ``[n, 1 + dim]`` values and gradients."""
        if not self:
            return function(y)
        rescaled = None if self.rescaling is None else self.rescaling.forward(y)
        z = y if rescaled is None else rescaled.z
        both = function(z := z if self.bending is None else self.bending.forward(z))
        value, gradient = both[:, :1], both[:, 1:]
        if self.bending is not None:
            gradient = self.bending.pull_back(z, gradient)
        if self.rescaling is not None and rescaled is not None:
            value = value + rescaled.log_factors.sum(1, keepdim=True)
            gradient = self.rescaling.pull_back(y, rescaled, gradient)
        return torch.cat([value, gradient], 1)

    def to(self, device: torch.device) -> "Transform":
        def moved(part: Any) -> Any:
            return part and replace(part, **{k: v.to(device) for k, v in vars(part).items() if isinstance(v, Tensor)})

        return Transform(moved(self.bending), moved(self.rescaling))


IDENTITY = Transform()


def carried(y: Tensor, before: Transform, after: Transform) -> tuple[Tensor, Tensor]:
    """The same ``[..., dim]`` points under another transform, and the change in their log-densities."""
    if before is after or not (before or after):
        return y, torch.zeros_like(y[..., 0])
    z, added = before.forward(y.flatten(0, -2))
    new = after.inverse(z)
    return new.reshape(y.shape), (after.forward(new)[1] - added).view(y.shape[:-1])


def carried_gradients(new: Tensor, gradient: Tensor, before: Transform, after: Transform) -> Tensor:
    """The gradients at points that were ``carried`` to ``new``."""
    with torch.enable_grad():
        new = new.detach().requires_grad_()
        old, change = carried(new, after, before)
        return torch.autograd.grad((old * gradient).sum() - change.sum(), new)[0]
