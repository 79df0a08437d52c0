"""A log-density written as a PyTorch function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..mixtures.mixture import Mixture
from ..support.devices import precise_dtype
from ..support.randomness import normal
from .base import Site, Target
from .bounds import Box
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
        function: Callable[[Tensor], Tensor],
        box: Box,
        dtype: torch.dtype,
        names: list[str] | None = None,
        prior: Mixture | None = None,
    ) -> None:
        super().__init__()
        self.function, self.box, self.prior = function, box, prior
        self.dim, self.device = len(box.low), box.low.device
        self.dtype = self.value_dtype = dtype
        self.sites = [Site("x", [self.dim])] if names is None else [Site(name, []) for name in names]
        self.free_sites = self.sites
        # e^±15 spans thirteen decades, and a logit of ±6 is within 0.3% of a bound.
        self.reach = box.by_kind(torch.inf, half_line=15.0, interval=6.0, turns=0.3)
        if box.has_angles:
            self.period, self.window = box.by_kind(torch.inf, torch.inf, torch.inf, turns=1.0), Window(box.low, box.low)

    def log_prob(self, z: Tensor) -> Tensor:
        x, log_jacobian = self.box.forward(z)
        given = self.wrap(x).to(self.dtype, copy=True)  # a copy, in case it is changed in place
        values = self.function(given.T.contiguous().T if self.by_column else given)
        check_values(values, len(z), self.dim)
        self.value_dtype = values.dtype if values.is_floating_point() else self.dtype
        log_p = values.to(z) + log_jacobian
        if self.prior is not None:
            log_p = log_p + self.prior.log_prob(x)
        return log_p

    def terms(self, z: Tensor) -> Tensor:
        return self.function(self.wrap(self.constrain(z)).to(self.dtype, copy=True)).to(z)[:, None]

    def constrain(self, z: Tensor) -> Tensor:
        return self.box.forward(z)[0]

    def wrap(self, x: Tensor) -> Tensor:
        return self.box.wrap(x)

    def unconstrain(self, x: Tensor) -> Tensor:
        return self.box.inverse(x.to(self.device, precise_dtype(self.device)))

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        if self.prior is not None:
            return self.unconstrain(self.prior.sample(count, generator))
        # A logit with sd 1.5 is close to uniform between its bounds.
        scale = self.box.by_kind(5.0, half_line=2.0, interval=1.5, turns=1.0)
        return self.turned(scale * normal((count, self.dim), scale, generator))


def check_values(values: Any, rows: int, dim: int) -> None:
    if not isinstance(values, Tensor):
        raise InputError(
            f"log_prob returned {type(values).__name__}, not a torch tensor. Wrap a NumPy function in rg.NumpyTarget."
        )
    if values.shape != (rows,):
        hint = {
            (): "It summed over the whole batch: sum over the last axis alone, with .sum(-1).",
            (rows, 1): "Drop the last axis, with .squeeze(-1).",
            (rows, dim): "Sum over the coordinates, with .sum(-1).",
        }.get(tuple(values.shape), "Index coordinates as x[:, i], and check dim.")
        raise InputError(
            f"log_prob must return one value for each row, but for a batch of shape [{rows}, {dim}] it returned shape "
            f"{list(values.shape)}, not [{rows}]. {hint}"
        )
