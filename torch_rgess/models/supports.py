"""The set that a site's values lie in, and the map onto it from real numbers."""

import math
from typing import Any

import torch
from pyro.distributions import GaussianScaleMixture, MaskedDistribution, SineBivariateVonMises, SineSkewed, VonMises
from torch import Tensor
from torch.distributions import Independent, Transform, biject_to, constraints

from ..targets.distributions import has_tensor_bounds

TURN = constraints.interval(-math.pi, math.pi)


def innermost(distribution: Any) -> Any:
    while isinstance(distribution, MaskedDistribution | Independent):
        distribution = distribution.base_dist
    return distribution


def is_angle(distribution: Any) -> bool:
    """Whether a distribution is on a circle. These declare the whole line as their support, and are improper there."""
    return isinstance(innermost(distribution), VonMises | SineBivariateVonMises | SineSkewed)


def support_of(distribution: Any) -> constraints.Constraint:
    """The innermost distribution's support. Raises NotImplementedError if it declares none."""
    inner = innermost(distribution)
    if isinstance(inner, GaussianScaleMixture):
        return constraints.real_vector
    support = inner.support
    if support is None or constraints.is_dependent(support):
        raise NotImplementedError
    if type(support).__name__ == "MixtureSameFamilyConstraint" and not has_tensor_bounds(support.base_constraint):
        return support.base_constraint
    return support


def bijection(distribution: Any) -> Transform:
    """The map from real numbers onto the support as it is in this execution, which may depend on other latents."""
    support = support_of(distribution)
    if type(innermost(distribution)).__name__ == "GeneralizedPareto":
        return OpenEnded(support.lower_bound, support.upper_bound)  # type: ignore[attr-defined]
    return PositiveDefinite() if support is constraints.positive_definite else biject_to(support)


def has_moving_support(distribution: Any) -> bool:
    """Whether the support has bounds that a latent could set."""
    try:
        return has_tensor_bounds(distribution.support)
    except (NotImplementedError, AttributeError):
        return False


class OpenEnded(Transform):
    """A map onto an interval whose upper end may be infinite, as torch's cannot be: low + 1/(e⁻ˣ + 1/width)."""

    domain, bijective = constraints.real, True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.low, self.narrowness, self.codomain = low, 1 / (high - low), constraints.interval(low, high)

    def _call(self, x: Tensor) -> Tensor:
        return self.low + 1 / ((-x).exp() + self.narrowness)

    def _inverse(self, y: Tensor) -> Tensor:
        return -(1 / (y - self.low) - self.narrowness).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -x - 2 * ((-x).exp() + self.narrowness).log()


class PositiveDefinite(Transform):
    """``[..., n(n + 1)/2] -> [..., n, n]``: L Lᵀ, where L's lower triangle is the input with its diagonal exp'd."""

    domain, codomain, bijective = constraints.real_vector, constraints.positive_definite, True

    def _call(self, x: Tensor) -> Tensor:
        rows, columns = self._places(x)
        entries = torch.where(rows == columns, x.where(rows == columns, 0.0).exp(), x)
        line = torch.arange(self.forward_shape(x.shape)[-1], device=x.device)
        factor = entries[..., line[:, None] * (line[:, None] + 1) // 2 + line.minimum(line[:, None])].tril()
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        entries = torch.linalg.cholesky(y)[..., rows, columns]
        return torch.where(rows == columns, entries.abs().log(), entries)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """n log 2 + Σᵢ (n - i + 1) log Lᵢᵢ, with i from 0."""
        size, (rows, columns) = y.shape[-1], self._places(x)
        return size * math.log(2) + (x * (size + 1 - rows) * (rows == columns)).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], *[math.isqrt(2 * shape[-1])] * 2])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])

    def _places(self, x: Tensor) -> Tensor:
        return torch.tril_indices(*self.forward_shape(x.shape)[-2:], device=x.device)
