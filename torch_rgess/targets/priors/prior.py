"""What the user gave as ``prior``, read into parts and joined as one map."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from ...errors import InputError
from ...support.randomness import make_generator
from ..bounds import Box, check_periodic
from ..sites import Site
from .cube import CubePart
from .parts import FixedPart, Part, ScipyPart, TorchPart


class Parts(NamedTuple):
    parts: list[Part]
    sites: list[Site] | None  # if the prior names them

    @property
    def dim(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def device(self) -> torch.device:
        devices = (part.example.device for part in self.parts if isinstance(part, TorchPart))
        return next(devices, torch.device("cpu"))


def read_prior(prior: Any, dim: int | None, periodic: Sequence[int] | None, in_torch: bool) -> Parts:
    """Read the user's ``prior`` into parts.

    ``in_torch``: the likelihood is a torch function, and could be differentiated through the prior.
    """
    if isinstance(prior, Mapping):
        parts = [_part(repr(name), each) for name, each in prior.items()]
        read = Parts(parts, [Site(str(name), part.shape) for name, part in zip(prior, parts, strict=True)])
    elif isinstance(prior, list | tuple):
        read = Parts([_part(f"coordinate {number}", each) for number, each in enumerate(prior)], None)
    elif callable(prior) and not isinstance(prior, Distribution) and not hasattr(prior, "cdf"):
        if dim is None:
            raise InputError("A prior that is a function needs the number of coordinates: rg.sample(target, dim, ...).")
        cube = CubePart(prior, dim, check_periodic(periodic, dim), in_torch)
        return Parts([cube], None if cube.names is None else [Site(name, []) for name in cube.names])
    else:  # one distribution, for all coordinates together or for each
        part = _part("the parameters", prior)
        if isinstance(part, ScipyPart) and not part.shape and periodic is None:
            part = ScipyPart("the parameters", prior, copies=dim or 1)
        read = Parts([part, *(_part("", prior) for _ in range((dim or 1) - 1 if not part.shape else 0))], None)
    if read.dim == 0 or dim not in (None, read.dim):
        raise InputError(f"The prior has {read.dim} coordinates, but the target has {dim or 'some'}. Match the two.")
    if all(isinstance(part, FixedPart) for part in read.parts):
        raise InputError("The prior fixes every parameter, so there is nothing to sample. Give one a distribution.")
    angles, first = check_periodic(periodic, read.dim), 0
    for part in read.parts:
        if isinstance(part, ScipyPart) and any(first <= angle < first + part.size for angle in angles):
            part.leave_as_it_is()
        first += part.size
    return read


def _part(name: str, distribution: Any) -> Part:
    if isinstance(distribution, Real) or (isinstance(distribution, np.ndarray | Tensor) and distribution.ndim == 0):
        return FixedPart(name, float(distribution))
    return TorchPart(name, distribution) if isinstance(distribution, Distribution) else ScipyPart(name, distribution)


class Prior(Box):
    """The map from z to the parameters under a prior.

    z goes through the bounds to y, and through the parts to x. The prior's density is in the Jacobian's place.
    """

    is_prior = True

    def __init__(
        self, parts: list[Part], periodic: Sequence[int] | None, device: torch.device, dtype: torch.dtype
    ) -> None:
        parts = [part.to(device) for part in parts]
        self._every, self._periodic = parts, check_periodic(periodic, size := sum(part.size for part in parts))
        self.parts = [part for part in parts if not isinstance(part, FixedPart)]
        self._sizes = [part.size for part in self.parts]
        values = [
            float(part.value) if isinstance(part, FixedPart) else None for part in parts for _ in range(part.size)
        ]
        free = [column for column, value in enumerate(values) if value is None]
        angles = [place for place, column in enumerate(free) if column in self._periodic]
        bounds, supports, safe_limits, discrete = (
            [each for part in self.parts for each in getattr(part, key)]
            for key in ("bounds", "supports", "safe_limits", "discrete")
        )
        super().__init__(bounds, angles, len(free), device, dtype)
        self.free = torch.tensor(free, device=device)  # the parameters that z has a coordinate for
        self._held = self.low.new_tensor([value or 0.0 for value in values])
        self._support = Box(supports, angles, len(free), device, dtype)
        if any(discrete):
            self.discrete = torch.zeros(size, dtype=torch.bool, device=device).index_copy(
                0, self.free, self.angle.new_tensor(discrete)
            )
        self.opaque = any(part.opaque for part in parts)
        self.invertible = all(part.invertible for part in parts)
        if any(math.isfinite(high) for _, high in safe_limits):
            self.safe_limits = self.low.new_tensor(safe_limits).T
            self.reach = self.reach.where(self.safe_limits[1].isinf(), 2.0)  # a normal score's
        self._usual = self._parameters(super().forward(self.starts(1, make_generator(0, device)))[0])[0]

    @property
    def size(self) -> int:
        return len(self._held)

    def rebuilt(self, dtype: torch.dtype, sorted_cube: bool) -> Box:
        if dtype == self.dtype and sorted_cube:
            return self
        parts = [part.unsorted() if isinstance(part, CubePart) and not sorted_cube else part for part in self._every]
        return Prior(parts, self._periodic, self.low.device, dtype)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        y, log_jacobian = super().forward(z)
        x, log_prior = self._parameters(y)
        # The function is called whatever comes of this, and must never see a point outside the prior.
        lost = ~x.isfinite().all(1)
        x = self._support.clamped(torch.where(lost[:, None], self._usual, x))
        if self.safe_limits is not None:
            lost = lost | ((z < self.safe_limits[0]) | (z > self.safe_limits[1])).any(1)
        return self._with_held(x), (log_prior + log_jacobian).masked_fill(lost, -torch.inf)

    def _parameters(self, y: Tensor) -> tuple[Tensor, Tensor]:
        pieces = [part.forward(own) for part, own in self._shared(super().wrap(y))]
        x = torch.where(self.angle, y, torch.cat([x for x, _ in pieces], 1))
        return x, torch.stack([log_p for _, log_p in pieces]).sum(0)

    def wrap(self, x: Tensor) -> Tensor:
        return self._with_held(super().wrap(self._free_of(x))) if self.has_angles else x

    def inside(self, x: Tensor) -> Tensor:
        return self._with_held(self._support.inside(self._free_of(x)))

    def inverse(self, x: Tensor) -> Tensor:
        return super().inverse(torch.cat([part.inverse(own) for part, own in self._shared(self._free_of(x))], 1))

    def _with_held(self, x: Tensor) -> Tensor:
        return x if self.size == len(self.free) else self._held.expand(*x.shape[:-1], -1).index_copy(-1, self.free, x)

    def _free_of(self, x: Tensor) -> Tensor:
        return x if self.size == len(self.free) else x.index_select(-1, self.free)

    def starts(self, count: int, generator: Generator) -> Tensor:
        y = torch.cat([part.draw(count, self.low, generator) for part in self.parts], 1)
        return super().inverse(self.clamped(y))

    def _shared(self, values: Tensor) -> list[tuple[Part, Tensor]]:
        return list(zip(self.parts, values.split(self._sizes, 1), strict=True))
