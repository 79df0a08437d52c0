"""One continuous latent site, and its part of z."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from ..targets.sites import Site
from .masks import padded
from .supports import TURN, bijection


@dataclass(frozen=True)
class Latent:
    site: Site
    shape: torch.Size  # unconstrained
    dtype: torch.dtype
    device: torch.device
    bounded: bool
    fixed: Tensor  # [*site.shape] the elements that the support leaves no choice of, such as a correlation's diagonal
    simplex: bool
    # "whole": z is the angle itself. "cut": z is its logit between -π and π, so that the two ends are far apart.
    angle: Literal["whole", "cut"] | None = None
    # Masked elements that nothing depends on are idle: they have no place in z, and are held where z would be 0.
    live: Tensor | None = None  # over the innermost distribution's batch; None if none is idle
    places: Tensor | None = None  # [*shape] in this site's part of z; one past its end for an idle element
    sources: Tensor | None = None  # the inverse of that

    @property
    def free(self) -> Site:
        """This site's part of z."""
        return Site(self.site.name, list(self.shape if self.sources is None else self.sources.shape))

    @property
    def masked_out(self) -> Tensor:
        """Which of the site's elements are masked out of the model, in the site's shape."""
        if self.live is None:
            return torch.zeros_like(self.fixed)
        return padded(~self.live, self.fixed.dim()).expand_as(self.fixed)

    def keeping(self, live: Tensor) -> "Latent":
        kept = padded(live, len(self.shape)).expand(self.shape)
        places = torch.where(kept, kept.flatten().cumsum(0).view(self.shape) - 1, kept.sum())
        return replace(self, live=live, places=places, sources=kept.flatten().nonzero()[:, 0])

    def transform(self, distribution: Any) -> Transform:
        return biject_to(TURN) if self.angle == "cut" else bijection(distribution)

    def constrain(self, piece: Tensor, distribution: Any) -> tuple[Tensor, Tensor | None]:
        """The site's value at its part of z, and the log-Jacobian if there is one."""
        if self.angle == "whole":
            piece = (piece + math.pi) % (2 * math.pi) - math.pi
        free = piece.to(self.device, self.dtype)
        if self.places is not None:
            free = torch.cat([free, free.new_zeros(1)]).index_select(0, self.places.flatten()).view(self.shape)
        if not self.bounded:
            return free, None
        transform = self.transform(distribution)
        value = transform(free)
        terms = transform.log_abs_det_jacobian(free, value)
        return value, (terms if self.live is None else terms.where(padded(self.live, terms.dim()), 0.0)).sum()

    def unconstrain(self, value: Tensor, distribution: Any) -> Tensor:
        free = self.transform(distribution).inv(value)
        return free if self.sources is None else free.reshape(-1).index_select(0, self.sources)
