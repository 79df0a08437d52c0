"""One distribution's share of the coordinates."""

import copy
import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, constraints
from torch.special import ndtri

from ...errors import InputError, first_line
from ...support.derivatives import with_derivative
from ...support.devices import moved
from ...support.randomness import borrowed, normal
from ..distributions import example_draws, log_density, unvalidated

FREE = (-math.inf, math.inf)
NUDGE = 1e-7  # a slight change, of an angle or in the unit cube
FARTHEST = 37.0  # sds, beyond which a normal's tail underflows


class Part:
    """A map from y, which lies within ``bounds``, to the parameters. Tensors are ``[n, size]``."""

    shape: list[int]
    supports: list[tuple[float, float]]  # of each parameter
    bounds: list[tuple[float, float]]
    safe_limits: list[tuple[float, float]]  # the y beyond which the map cannot be computed
    invertible = True
    opaque = False  # it leaves torch

    @property
    def discrete(self) -> list[bool]:
        """Whether each parameter takes separate values."""
        return [False] * self.size

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def to(self, device: torch.device) -> "Part":
        """The same part, computed on ``device`` where it can be."""
        return self

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters, and ``[n]``: the prior's log-density on y."""
        raise NotImplementedError

    def inverse(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, count: int, like: Tensor, generator: Generator) -> Tensor:
        """Draw y from the prior."""
        raise NotImplementedError


def log_normal(y: Tensor) -> Tensor:
    return -(y.square() + math.log(2 * math.pi)) / 2


class TorchPart(Part):
    """A torch distribution as a prior. y is the parameter itself, since many have no quantile function."""

    def __init__(self, name: str, distribution: Distribution) -> None:
        self.distribution = unvalidated(distribution)
        self.shape = list(distribution.batch_shape + distribution.event_shape)
        support: Any = distribution.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        ends = [getattr(support, key, end) for key, end in zip(("lower_bound", "upper_bound"), FREE, strict=True)]
        if support is None or support.is_discrete or (support is not constraints.real and ends == list(FREE)):
            raise InputError(
                f"The prior of {name} is {type(distribution).__name__}, which is not on an interval of the real line. "
                "Give a discrete prior as a SciPy distribution, or write the model in Pyro."
            )
        low, high = (torch.as_tensor(end, dtype=torch.float64).expand(self.shape).flatten().tolist() for end in ends)
        self.bounds = self.supports = list(zip(low, high, strict=True))
        self.safe_limits = [FREE] * self.size
        self.example = example_draws(distribution)
        try:
            distribution.log_prob(self.example.double())
            self.example = self.example.double()
        except (RuntimeError, TypeError):
            pass  # it does not mix precisions, and keeps its own

    def to(self, device: torch.device) -> Part:
        if device != self.example.device:
            twin = copy.copy(self)
            # One that holds tensors in a closure stays where it is, and each batch is copied to it.
            with suppress(RuntimeError, TypeError):
                twin.distribution, twin.example = moved(self.distribution, device), self.example.to(device)
                twin.forward(twin.example.reshape(1, -1))
                return twin
        return self

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        log_p = log_density(self.distribution, y.to(self.example).reshape(len(y), *self.shape), known_inside=True)
        return y, log_p.reshape(len(y), math.prod(log_p.shape[1:])).sum(1).to(y)

    def inverse(self, x: Tensor) -> Tensor:
        return x

    def draw(self, count: int, like: Tensor, generator: Generator) -> Tensor:
        with borrowed(generator):
            return self.distribution.sample(torch.Size([count])).reshape(count, -1).to(like)


class FixedPart(Part):
    """A parameter that is held at a number. It has no y."""

    def __init__(self, name: str, value: Any) -> None:
        self.value = np.asarray(value, dtype=float)
        if not np.isfinite(self.value).all():
            raise InputError(f"The prior of {name} fixes it at {value!r}. Give a finite number, or a distribution.")
        self.shape = list(self.value.shape)


class ScipyPart(Part):
    """A SciPy distribution as a prior. y is the parameter's normal score; an angle is left as it is."""

    opaque = True
    NAMES = (("ppf", "isf", "cdf", "sf"), ("icdf", "iccdf", "cdf", "ccdf"))  # before and since SciPy 1.15

    def __init__(self, name: str, distribution: Any, copies: int | None = None) -> None:
        """With ``copies``, a distribution of one number serves so many parameters."""
        names = next((each for each in self.NAMES if all(hasattr(distribution, key) for key in each)), None)
        if names is None:
            raise InputError(
                f"The prior of {name} must be a SciPy distribution of one variable, such as stats.norm(0, 1), a torch "
                f"distribution, or a number; got {distribution!r:.60}."
            )
        self._lower, self._upper, self._cdf, self._sf = (getattr(distribution, key) for key in names)
        self._distribution = distribution
        try:
            middle = np.asarray(self._lower(0.5))
        except TypeError as error:
            raise InputError(f"The prior of {name} lacks its parameters ({first_line(error)}).") from None
        if not np.isfinite(middle).all():
            raise InputError(f"The prior of {name} has invalid parameters, such as a scale that is not positive.")
        middle = middle if copies is None else np.broadcast_to(middle, copies)
        self.shape = list(middle.shape)
        low, high = (np.broadcast_to(end, middle.shape).ravel().tolist() for end in distribution.support())
        self.supports = list(zip(low, high, strict=True))
        self.bounds, self.safe_limits, self.scored = [FREE] * self.size, [(-FARTHEST, FARTHEST)] * self.size, True
        self._steps = hasattr(distribution, "pmf") and bool(np.all(distribution.pmf(middle) > 0))
        if self._steps:  # whose ends are values like any other
            self.supports = [FREE] * self.size

    @property
    def discrete(self) -> list[bool]:
        return [self._steps] * self.size

    def leave_as_it_is(self) -> None:
        if self._steps:
            raise InputError("A periodic coordinate needs a continuous prior over one turn.")
        self.bounds, self.safe_limits, self.scored = self.supports, [FREE] * self.size, False

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        at = y.detach()
        if not self.scored:
            log_p = self._log_pdf(at)
            return y, with_derivative(y, log_p, lambda weights: weights * self._log_pdf_slope(at)).sum(1)
        x = self._quantiles(at)

        def pull_back(weights: Tensor) -> Tensor:
            return 0 * at if self._steps else weights * (log_normal(at) - self._log_pdf(x)).exp()

        return with_derivative(y, x, pull_back), log_normal(y).sum(1)

    def _log_pdf(self, x: Tensor) -> Tensor:
        return self._at(self._distribution.logpdf, x)

    def _log_pdf_slope(self, angle: Tensor) -> Tensor:
        return ((self._log_pdf(angle + NUDGE) - self._log_pdf(angle - NUDGE)) / (2 * NUDGE)).nan_to_num(0.0, 0.0, 0.0)

    def inverse(self, x: Tensor) -> Tensor:
        if not self.scored:
            return x
        below, above = self._at(self._cdf, x), self._at(self._sf, x)
        if self._steps:  # the middle of its step
            half = self._at(self._distribution.pmf, x) / 2
            below, above = (below - half).where(half > 0, torch.nan), (above + half).where(half > 0, torch.nan)
        return torch.where(below < 0.5, ndtri(below), -ndtri(above))

    def draw(self, count: int, like: Tensor, generator: Generator) -> Tensor:
        scores = normal((count, self.size), like, generator)
        return scores if self.scored else self._quantiles(scores)

    def _quantiles(self, y: Tensor) -> Tensor:
        """The quantiles at normal scores, each from its own tail, where the precision is."""
        tail = lower_tail(-y.abs().clamp_max(FARTHEST))
        return torch.where(y < 0, self._at(self._lower, tail), self._at(self._upper, tail))

    def _at(self, function: Any, values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            answers = function(values.detach().cpu().numpy().reshape(len(values), *self.shape))
        return torch.as_tensor(answers, dtype=values.dtype, device=values.device).reshape(values.shape)


def lower_tail(y: Tensor) -> Tensor:
    """Φ(y). torch's ``ndtr`` rounds to 0 below -8."""
    return torch.erfc(y / -math.sqrt(2)) / 2
