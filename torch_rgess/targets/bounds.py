"""The map from unconstrained coordinates into a box."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from ..errors import InputError
from ..support.randomness import normal


class Box:
    """Per coordinate: a logistic map between two bounds, exp from one, and the identity for none or an angle."""

    is_prior = False
    invertible = True
    opaque = False  # the map leaves torch
    safe_limits: Tensor | None = None  # see Target.safe limit
    discrete: Tensor | None = None  # see Target.discrete

    def __init__(
        self, bounds: Any, periodic: Sequence[int] | None, dim: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        pairs = check_bounds(bounds, dim)
        angles = check_periodic(periodic, dim)
        self._given, self.dtype = (pairs, angles, dim), dtype
        for index in angles:
            if not math.isfinite(pairs[index][1] - pairs[index][0]):
                raise InputError(
                    f"Periodic coordinate {index} needs finite bounds that span one turn, such as (0, 2 * math.pi)."
                )
        self.low, self.high = torch.tensor(pairs, dtype=torch.float64, device=device).T
        self.angle = torch.tensor([index in angles for index in range(dim)], device=device)
        has_low, has_high = self.low.isfinite() & ~self.angle, self.high.isfinite() & ~self.angle
        self.interval, self.half_line = has_low & has_high, has_low ^ has_high
        self.has_angles = bool(angles)
        self._any_interval, self._any_half_line = bool(self.interval.any()), bool(self.half_line.any())
        # Finite stand-ins where a map does not apply, so that the branch not taken has a finite gradient.
        self._from, self._to = torch.where(has_low, self.low, 0.0), torch.where(has_high, self.high, 0.0)
        self._width = torch.where(self.interval, self.high - self.low, 1.0)
        self._sign = torch.where(has_low, 1.0, -1.0).to(self.low)
        # The user's function never sees a bound itself, even after rounding to its dtype.
        low, high, tiny = self.low.to(dtype), self.high.to(dtype), torch.finfo(dtype).tiny
        self._least = torch.where(low == 0, tiny, low.nextafter(high)).to(self.low)
        self._most = torch.where(high == 0, -tiny, high.nextafter(low)).to(self.low)
        if (empty := (self._least > self._most) | (low == high)).any():
            index = int(empty.nonzero()[0])
            raise InputError(
                f"{dtype} is too coarse for bounds[{index}], {pairs[index]}: it has no number between them. Use "
                "float64, for the log-density's own tensors too, or centre the parameter."
            )
        self._log_max = math.log(torch.finfo(dtype).max)
        # e^±15 spans thirteen decades, and a logit of ±6 is within 0.3% of a bound.
        self.reach = self.by_kind(torch.inf, half_line=15.0, interval=6.0, turns=0.3)

    @property
    def size(self) -> int:
        """The number of columns of x."""
        return len(self.low)

    def rebuilt(self, dtype: torch.dtype, sorted_cube: bool) -> "Box":
        """The same box, for a function that is evaluated in ``dtype``."""
        return self if dtype == self.dtype else Box(*self._given, self.low.device, dtype)

    def inside(self, x: Tensor) -> Tensor:
        """``x`` with no value on a bound, once it is rounded to this box's dtype."""
        return self.wrap(self.clamped(x))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """x and log |dx/dz|, ``[n, dim]`` and ``[n]``."""
        x = z
        log_jacobian: Tensor | float = 0.0
        if self._any_interval:
            up, down = logsigmoid(z), logsigmoid(-z)
            # Measured from the nearer bound, where the precision is.
            inside = torch.where(z < 0, self._from + self._width * up.exp(), self._to - self._width * down.exp())
            x = torch.where(self.interval, inside, x)
            log_jacobian = torch.where(self.interval, up + down + self._width.log(), 0.0).sum(1)
        if self._any_half_line:
            exponent = torch.where(self.half_line, z, 0.0)
            x = torch.where(self.half_line, self._from + self._to + self._sign * exponent.exp(), x)
            log_jacobian = log_jacobian + torch.where(exponent < self._log_max, exponent, -torch.inf).sum(1)
        if self._any_interval or self._any_half_line:
            x = self.clamped(x)
        return x, log_jacobian

    def clamped(self, x: Tensor) -> Tensor:
        return torch.where(self.angle, x, x.clamp(self._least, self._most))

    def starts(self, count: int, generator: Generator) -> Tensor:
        # A logit with sd 1.5 is close to uniform between its bounds.
        scale = self.by_kind(5.0, half_line=2.0, interval=1.5, turns=1.0)
        return scale * normal((count, len(scale)), scale, generator)

    def wrap(self, x: Tensor) -> Tensor:
        if not self.has_angles:
            return x
        wrapped = self.low + (x - self.low) % (self.high - self.low)
        return torch.where(self.angle, wrapped.clamp(self._least, self._most), x)

    def inverse(self, x: Tensor) -> Tensor:
        z = torch.where(self.interval, (x - self.low).log() - (self.high - x).log(), x)
        return Box.wrap(self, torch.where(self.half_line, (self._sign * (x - self._from - self._to)).log(), z))

    def by_kind(self, free: float, half_line: float, interval: float, turns: float) -> Tensor:
        """``[dim]``: one of these values for each coordinate; an angle's is in turns."""
        values = torch.full_like(self.low, free).masked_fill(self.half_line, half_line)
        return torch.where(self.angle, turns * (self.high - self.low), values.masked_fill(self.interval, interval))


def check_bounds(bounds: Any, dim: int) -> list[tuple[float, float]]:
    if bounds is None:
        return [(-math.inf, math.inf)] * dim
    try:
        pairs = [
            (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        raise InputError(f"bounds must be {dim} (low, high) pairs, such as [(0, 1)] * {dim}; got {bounds!r}.") from None
    if len(pairs) != dim:
        raise InputError(f"bounds has {len(pairs)} pairs but dim is {dim}. Give one (low, high) for each coordinate.")
    for index, (low, high) in enumerate(pairs):
        if not low < high:
            raise InputError(f"bounds[{index}] is ({low}, {high}), which is reversed or empty: low must be < high.")
    return pairs


def check_periodic(periodic: Sequence[int] | None, dim: int) -> list[int]:
    if periodic is None:
        return []
    if not hasattr(periodic, "__iter__") or any(isinstance(i, bool) or i not in range(dim) for i in periodic):
        raise InputError(f"periodic must list coordinates by number, 0 to {dim - 1}; got {periodic!r}.")
    return list(periodic)
