"""Coordinates y in which a relabelling only moves entries and changes their signs.

Mostly y is z. Stick-breaking does not commute with a permutation, so a simplex is given by its centred logs; and an
angle, which has no one value, by its cosine and sine. Each takes one more entry, at the end of y. Both maps keep volume
up to a constant, so a symmetry of the density on z needs no Jacobian.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..support.trees import portable


@portable
@dataclass(frozen=True)
class Chart:
    dim: int  # of z
    simplexes: list[Tensor]  # [count, K] places in y, for each such site; all but the last of a row are z's too
    angles: Tensor  # [count, 2] the places of the cosines, which are z's too, and of the sines
    period: Tensor  # [count]

    @property
    def extra(self) -> int:
        return sum(map(len, self.simplexes)) + len(self.angles)

    @property
    def size(self) -> int:
        return self.dim + self.extra

    def to_y(self, z: Tensor) -> Tensor:
        """Map ``[n, dim]`` points of z to ``[n, size]`` points of y."""
        if not self.extra:
            return z
        y = pad(z, (0, self.extra))
        for places in self.simplexes:
            logits = z[:, places[:, :-1]] - _offsets(places, z)
            logs = pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits) @ _up_to(logits), (1, 0))
            y[:, places] = logs - logs.mean(2, keepdim=True)
        if len(self.angles):
            into_branch = z[:, self.angles[:, 0]] * (2 * math.pi / self.period)
            y[:, self.angles] = torch.stack([into_branch.cos(), into_branch.sin()], 2)
        return y

    def to_z(self, y: Tensor) -> Tensor:
        """Map points of y back to z, with angles within half a turn of zero."""
        if not self.extra:
            return y
        z = y[:, : self.dim].clone()
        for places in self.simplexes:
            logs = y[:, places]
            later = (logs[:, :, None] + _up_to(logs).log()).logsumexp(3)
            z[:, places[:, :-1]] = logs[..., :-1] - later[..., 1:] + _offsets(places, y)
        if len(self.angles):
            z[:, self.angles[:, 0]] = (
                y[:, self.angles[:, 1]].atan2(y[:, self.angles[:, 0]]) * self.period / (2 * math.pi)
            )
        return z

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """``first - second`` for points of z, the short way round each angle."""
        gap = first - second
        if len(self.angles):
            gap[..., self.angles[:, 0]] -= (gap[..., self.angles[:, 0]] / self.period).round() * self.period
        return gap

    def moved(self, z: Tensor, elements: Tensor) -> Tensor:
        """Apply to ``[n, dim]`` points of z each its own of ``[n, size]`` elements, or one to all."""
        return self.to_z(acted(self.to_y(z), elements))


def acted(y: Tensor, elements: Tensor) -> Tensor:
    """Apply group elements to points of y. Elements are given by their first halves; see ``group``."""
    return torch.cat([y, -y], 1).gather(1, elements.expand_as(y))


def followed(first: Tensor, second: Tensor) -> Tensor:
    """The element that does ``first`` and then ``second``."""
    size = first.shape[1]
    return torch.cat([first, (first + size) % (2 * size)], 1).gather(1, second.expand_as(first))


def _offsets(places: Tensor, like: Tensor) -> Tensor:
    """The offsets of torch's ``StickBreakingTransform``, under which z = 0 gives equal shares."""
    return torch.arange(places.shape[1] - 1, 0, -1, dtype=like.dtype, device=like.device).log()


def _up_to(like: Tensor) -> Tensor:
    """Ones on and above the diagonal. A running sum by this repeats on a GPU, where cumsum need not."""
    return like.new_ones(like.shape[-1], like.shape[-1]).triu()
