"""A log-density written as a PyTorch function."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..mixtures.mixture import Mixture
from ..support.precision import promoted
from .base import Target
from .bounds import Box
from .branch_cuts import BranchCuts
from .density import is_numerical
from .outside.calls import wrong_shape
from .shortcuts import BY_COLUMN, FLOAT32, OF_FUNCTIONS, SORTED_CUBE
from .sites import Columns, Site, Space, labels_of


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
    by_column: bool | None = False
    shortcuts: tuple[str, ...] = OF_FUNCTIONS
    takes_batches = True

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
        self.dim, self.device, self.invertible = len(box.low), box.low.device, box.invertible
        self.dtype = self.value_dtype = self.draw_dtype = dtype
        self._draw_box, self.safe_limits, self.opaque = box, box.safe_limits, self.opaque or box.opaque
        sites = free_sites = sites or [Site("x", [box.size])]
        fixed = cuts = None
        if box.size != self.dim:  # the prior fixes some
            free = box.free.tolist()  # type: ignore[attr-defined]
            free_sites = [Site(label, []) for column, label in enumerate(labels_of(sites)) if column in free]
            fixed = torch.tensor([column not in free for column in range(box.size)], device=self.device)
        if box.has_angles:
            cuts = BranchCuts(box.by_kind(torch.inf, torch.inf, torch.inf, turns=1.0), box.low, box.low)
        self.columns = Columns(sites, fixed=fixed, discrete=box.discrete)
        self.space = Space(free_sites, box.reach, cuts, box.is_prior)

    def _apply_dropped(self) -> None:
        if FLOAT32 in self.dropped:
            self.dtype = self.value_dtype = torch.float64
        if BY_COLUMN in self.dropped:
            self.by_column = None
        self.box = self.box.rebuilt(self.dtype, SORTED_CUBE not in self.dropped)

    def reference(self, z: Tensor) -> list[float]:
        in_float64, as_given = (self.without(self.dropped | each) for each in ({BY_COLUMN, FLOAT32}, {BY_COLUMN}))

        def at(point: Tensor) -> float:
            for plain in (in_float64, as_given):
                self.usage.charge(2)
                try:  # the batch holds the point twice, since some functions squeeze a single row away
                    value = float(plain.log_prob(point.expand(2, -1))[0])
                except Exception as error:
                    if not is_numerical(error):
                        continue  # it may insist on float32
                    value = math.nan
                return -math.inf if math.isnan(value) else value
            return math.nan

        return [at(point) for point in z]

    def log_prob(self, z: Tensor) -> Tensor:
        x, log_jacobian = self.box.forward(z)
        log_p = self._returned(x)[0].to(z) + log_jacobian
        if self.prior is not None:
            log_p = log_p + self.prior.log_prob(x)
        return log_p

    def _returned(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The function's ``[n]`` values, and its blobs."""
        given = self.wrap(x).to(self.dtype, copy=True)  # a copy, in case it is changed in place
        with promoted() if FLOAT32 in self.dropped else nullcontext():
            returned = self.function(given.T.contiguous().T if self.by_column else given)
        values, *blobs = returned if isinstance(returned, tuple) and returned else [returned]
        check_values(values, len(x), self.box.size)
        self.value_dtype = values.dtype if values.is_floating_point() else self.dtype
        if any(not isinstance(each, Tensor) or each.shape[:1] != values.shape for each in blobs):
            raise InputError("Each blob after the log-density must be a tensor, with a row for each point.")
        if blobs:
            self.blobs = sum(math.prod(each.shape[1:]) for each in blobs)
        return values, blobs

    def terms(self, z: Tensor) -> Tensor:
        return self._returned(self.box.forward(z)[0])[0].to(z)[:, None]

    def blobs_at(self, z: Tensor) -> Tensor:
        return torch.cat([each.to(z).reshape(len(z), -1) for each in self._returned(self.box.forward(z)[0])[1]], 1)

    def log_stretch(self, z: Tensor) -> Tensor:
        return self.box.forward(z)[1] + z.new_zeros(len(z))

    def constrain(self, z: Tensor) -> Tensor:
        return self.box.forward(z)[0]

    def wrap(self, x: Tensor) -> Tensor:
        return self.box.wrap(x)

    def return_draws_in(self, dtype: torch.dtype) -> None:
        self.draw_dtype, self._draw_box = dtype, self.box.rebuilt(dtype, sorted_cube=True)

    def rounded(self, x: Tensor) -> Tensor:
        return self._draw_box.inside(x).to(self.draw_dtype)

    def unconstrain(self, x: Tensor) -> Tensor:
        return self.box.inverse(x.to(self.device, torch.float64))

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        if self.prior is not None:
            return self.unconstrain(self.prior.sample(count, generator))
        return self.space.into_branch(self.box.starts(count, generator))


def check_values(values: Any, rows: int, dim: int) -> None:
    if not isinstance(values, Tensor):
        raise InputError(
            f"log_prob returned {type(values).__name__}, not a torch tensor. Wrap a NumPy function in rg.NumpyTarget."
        )
    if values.shape != (rows,):
        raise wrong_shape(tuple(values.shape), rows, dim)
