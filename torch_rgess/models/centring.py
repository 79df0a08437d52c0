"""Coordinates without a funnel, for sites whose scale depends on another latent.

Let θ have a prior of location μ and scale τ, and let the rest of the model act on it as exp(-p(θ - y)²/2). Given μ and
τ, θ then has a known mean and sd, and the sampler works on θ standardised by these (Kleppe 2019). That is the
non-centred form where τ²p is small and the centred one where it is large, element by element and draw by draw.
It is a change of variables whatever p and y are, so a poor guess at them costs only speed.
"""

import math

import torch
from pyro.distributions import Cauchy, Laplace, LogNormal, MultivariateNormal, Normal, StudentT
from torch import Tensor
from torch.distributions import Independent
from torch.linalg import solve_triangular

from ..mixtures.linalg import identity
from .handler import Message
from .supports import innermost

# By exact type, since a subclass may have another density. A LogNormal's θ is its log.
FAMILIES = (Normal, LogNormal, StudentT, Cauchy, Laplace, MultivariateNormal)


def prior_scale(site: Message) -> Tensor | None:
    """The scale of a site's prior; None unless its whole density is that of one of ``FAMILIES``."""
    distribution, weight = site["fn"], site["scale"]
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if type(distribution) not in FAMILIES or site["mask"] is not None or isinstance(weight, Tensor) or weight != 1:
        return None
    return distribution._unbroadcasted_scale_tril if type(distribution) is MultivariateNormal else distribution.scale


class Shift:
    """The map between z and θ at one site of one execution. ``centring`` is that site's part of ``Target.centring``.

    It goes through r = (θ - μ)/τ, which keeps its precision at a funnel's tip, where θ - μ is lost to rounding.
    """

    def __init__(self, site: Message, centring: Tensor) -> None:
        self.family, scale = innermost(site["fn"]), prior_scale(site)
        assert scale is not None
        self.location, self.scale = self.family.loc.to(centring), scale.to(centring)
        precision, peak, self.usual_mean, self.usual_sd = centring
        self._condition(precision, precision * (peak - self.location))

    def _condition(self, precision: Tensor, pull: Tensor) -> None:
        """r = shrink · (centre + u), for a standard u."""
        self.shrink = (1 + self.scale.square() * precision).rsqrt()
        self.centre = self.scale * self.shrink * pull

    def residual(self, z: Tensor) -> Tensor:
        return self.shrink * (self.centre + (z - self.usual_mean) / self.usual_sd)

    def value(self, residual: Tensor) -> Tensor:
        return self.location + self.scale * residual

    def inverse(self, value: Tensor) -> Tensor:
        return self.usual_mean + self.usual_sd * ((value - self.location) / self.scale / self.shrink - self.centre)

    def sd(self) -> Tensor:
        """The sd of θ, given μ and τ."""
        return (self.scale * self.shrink).expand_as(self.usual_sd)

    def log_prob(self, residual: Tensor) -> Tensor:
        """The prior of z, in which τ's own part has cancelled, all but its sign."""
        terms = self._standard(residual) + (self._diagonal(self.shrink) / self.usual_sd).log()
        return terms.sum() + torch.where((self._diagonal(self.scale) < 0).any(), -torch.inf, 0.0)

    def log_jacobian(self) -> Tensor:
        """log |dθ/dz|."""
        return (self._diagonal(self.scale) * self._diagonal(self.shrink) / self.usual_sd).log().sum()

    def _diagonal(self, values: Tensor) -> Tensor:
        return values

    def _standard(self, residual: Tensor) -> Tensor:
        kind = type(self.family)
        if kind not in (StudentT, Cauchy, Laplace):
            return -0.5 * (residual.square() + math.log(2 * math.pi))
        shape = [self.family.df.to(residual)] if kind is StudentT else []
        return kind(*shape, residual.new_zeros(()), residual.new_ones(())).log_prob(residual)


class MatrixShift(Shift):
    """``Shift`` for a multivariate normal, whose τ is a Cholesky factor."""

    def _condition(self, precision: Tensor, pull: Tensor) -> None:
        self.root = torch.linalg.cholesky_ex(identity(pull) + self.scale.mT @ (precision[..., None] * self.scale)).L
        self.shrink = solve_triangular(self.root, identity(pull).expand_as(self.root), upper=False).mT
        self.centre = _times(self.shrink.mT, _times(self.scale.mT, pull))

    def residual(self, z: Tensor) -> Tensor:
        return _times(self.shrink, self.centre + (z - self.usual_mean) / self.usual_sd)

    def value(self, residual: Tensor) -> Tensor:
        return self.location + _times(self.scale, residual)

    def inverse(self, value: Tensor) -> Tensor:
        residual = solve_triangular(self.scale, (value - self.location)[..., None], upper=False)[..., 0]
        return self.usual_mean + self.usual_sd * (_times(self.root.mT, residual) - self.centre)

    def sd(self) -> Tensor:
        return (self.scale @ self.shrink).norm(dim=-1)

    def _diagonal(self, values: Tensor) -> Tensor:
        return values.diagonal(0, -2, -1)


def shift_of(site: Message, centring: Tensor) -> Shift:
    return (MatrixShift if type(innermost(site["fn"])) is MultivariateNormal else Shift)(site, centring)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
