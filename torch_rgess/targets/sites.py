"""What a target's coordinates are: ``Columns`` for the user's x, and ``Space`` for the sampler's unconstrained z."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..support.precision import resolved
from .branch_cuts import BranchCuts


@dataclass(frozen=True)
class Site:
    name: str
    shape: list[int]
    dims: list[str | None] = field(default_factory=list)  # the plate of each axis, where it has one

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def labels(self) -> list[str]:
        """A name for each element, such as ``beta[0,1]``."""
        indices = itertools.product(*map(range, self.shape))
        return [f"{self.name}[{','.join(map(str, index))}]" if index else self.name for index in indices]


def labels_of(sites: list[Site]) -> list[str]:
    return [label for site in sites for label in site.labels()]


def split_sites(flat: Tensor, sites: list[Site]) -> dict[str, Tensor]:
    """``[..., size]`` as a view for each site, ``[..., *shape]``."""
    parts = flat.split([site.size for site in sites], -1)
    return {site.name: part.reshape([*flat.shape[:-1], *site.shape]) for site, part in zip(sites, parts, strict=True)}


@dataclass(frozen=True)
class Columns:
    """The sites that a run reports. Masks are ``[size]``, over the columns of x."""

    sites: list[Site]
    derived: list[Site] = field(default_factory=list)  # functions of x that are kept beside it
    observed: list[Site] = field(default_factory=list)
    data: dict[str, Tensor] = field(default_factory=dict)  # the observed sites' values
    fixed: Tensor | None = None  # those that cannot move, and so have nothing to diagnose
    masked_out: Tensor | None = None  # those of them that are masked out of the model, and so are not listed
    discrete: Tensor | None = None  # those that take separate values, so that a mode may have no width in them
    coords: dict[str, list[Any]] | None = None  # the labels along the sites' named dimensions

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def labels(self) -> list[str]:
        return labels_of(self.sites)

    def shown(self, x: Tensor) -> str:
        """One point of x in words, for a message."""
        pairs = zip(self.labels()[:12], x.tolist(), strict=False)
        return ", ".join(f"{label}={resolved(value, 0.01, 6)}" for label, value in pairs) + ", ..." * (len(x) > 12)


@dataclass(frozen=True)
class Space:
    """What is known of z before any call. Tensors are ``[dim]``."""

    sites: list[Site]
    reach: Tensor  # the largest sd worth exploring: bounded coordinates saturate beyond it
    branch_cuts: BranchCuts | None = None  # of the angles, where the user's bounds put them
    from_prior: bool = False  # the default starts are draws of a prior, and so show all that there is to search
    simplexes: dict[str, int] = field(default_factory=dict)  # the sites that break a stick, and into how many pieces
    effects: Tensor | None = None  # a model's elements whose prior's scale is a latent too; see Target.centring
    exact_tails: Tensor | None = None  # those whose prior is right however near a bound their value is

    @property
    def period(self) -> Tensor | None:
        """The period of each coordinate, inf where it is not an angle; None if none is."""
        return None if self.branch_cuts is None else self.branch_cuts.period

    def labels(self) -> list[str]:
        return labels_of(self.sites)

    def into_branch(self, z: Tensor) -> Tensor:
        return z if self.branch_cuts is None else self.branch_cuts.into_branch(z)
