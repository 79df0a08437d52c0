"""A log-density written as a PyTorch function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..mixtures.mixture import Mixture
from .base import Site, Target
from .bounds import Box
from .outside.calls import wrong_shape
from .window import Window


class GaussianPriorTarget:
    """A posterior N(x; mean, covariance) · L(x), the form that ``kernel="ess"`` is made for.

    Args:
        log_likelihood: ``[n, dim] -> [n]``.
        mean: ``[dim]``.
        covariance: ``[dim, dim]``.
    """

    def __init__(self, log_likelihood: Callable[[Tensor], Tensor], mean: Any, covariance: Any) -> None:
        self.log_likelihood = log_likelihood
        arrays = [each if hasattr(each, "ndim") else np.asarray(each) for each in (mean, covariance)]
        self.prior = Mixture([1.0], arrays[0][None], arrays[1][None])


class FunctionTarget(Target):
    by_column = False

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        box: Box,
        dtype: torch.dtype,
        sites: list[Site] | None = None,
        prior: Mixture | None = None,
    ) -> None:
        super().__init__()
        self.function, self.box, self.prior = function, box, prior
        self.dim, self.device = len(box.low), box.low.device
        self.dtype = self.value_dtype = dtype
        self.sites = self.free_sites = sites or [Site("x", [self.dim])]
        self.reach, self.fence, self.from_prior = box.reach, box.fence, box.is_prior
        self.opaque = self.opaque or box.opaque
        if box.has_angles:
            self.period, self.window = box.by_kind(torch.inf, torch.inf, torch.inf, turns=1.0), Window(box.low, box.low)

    def log_prob(self, z: Tensor) -> Tensor:
        x, log_jacobian = self.box.forward(z)
        log_p = self._returned(x)[0].to(z) + log_jacobian
        if self.prior is not None:
            log_p = log_p + self.prior.log_prob(x)
        return log_p

    def _returned(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The function's ``[n]`` values, and its blobs."""
        given = self.wrap(x).to(self.dtype, copy=True)  # a copy, in case it is changed in place
        returned = self.function(given.T.contiguous().T if self.by_column else given)
        values, *blobs = returned if isinstance(returned, tuple) and returned else [returned]
        check_values(values, len(x), self.dim)
        self.value_dtype = values.dtype if values.is_floating_point() else self.dtype
        if any(not isinstance(each, Tensor) or each.shape[:1] != values.shape for each in blobs):
            raise InputError("Each blob after the log-density must be a tensor, with a row for each point.")
        if blobs:
            self.blobs = sum(math.prod(each.shape[1:]) for each in blobs)
        return values, blobs

    def terms(self, z: Tensor) -> Tensor:
        return self._returned(self.constrain(z))[0].to(z)[:, None]

    def blobs_at(self, z: Tensor) -> Tensor:
        return torch.cat([each.to(z).reshape(len(z), -1) for each in self._returned(self.constrain(z))[1]], 1)

    def log_stretch(self, z: Tensor) -> Tensor:
        return self.box.forward(z)[1] + z.new_zeros(len(z))

    def constrain(self, z: Tensor) -> Tensor:
        return self.box.forward(z)[0]

    def wrap(self, x: Tensor) -> Tensor:
        return self.box.wrap(x)

    def unconstrain(self, x: Tensor) -> Tensor:
        return self.box.inverse(x.to(self.device, torch.float64))

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        if self.prior is not None:
            return self.unconstrain(self.prior.sample(count, generator))
        return self.turned(self.box.starts(count, generator))


def check_values(values: Any, rows: int, dim: int) -> None:
    if not isinstance(values, Tensor):
        raise InputError(
            f"log_prob returned {type(values).__name__}, not a torch tensor. Wrap a NumPy function in rg.NumpyTarget."
        )
    if values.shape != (rows,):
        raise wrong_shape(tuple(values.shape), rows, dim)
