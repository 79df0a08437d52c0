"""The coordinates that warm-up chooses for a target. They are a value: a step that changes them returns new ones."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.trees import portable
from ..symmetry.fundamental_domain import FundamentalDomain
from ..transforms.transform import IDENTITY, Transform
from .branch_cuts import BranchCuts


@portable
@dataclass(frozen=True)
class Coordinates:
    """A centring of a model's effects; and either the part of z that the density is restricted to, or a map onto z."""

    branch_cuts: BranchCuts | None = None
    domain: FundamentalDomain | None = None  # the one copy of a symmetric posterior that is sampled
    centring: Tensor | None = None  # see Target.centring
    transform: Transform = IDENTITY
    # An optimisation or a particle may cross these, and is brought back afterwards.
    within_cuts: bool = True
    within_domain: bool = True

    @property
    def may_transform(self) -> bool:
        return self.branch_cuts is None and self.domain is None

    def values(self, log_prob: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        """The log-density in these coordinates, from the centred target's."""
        return self.restricted(y, self.transform.values(log_prob, y))

    def restricted(self, z: Tensor, log_p: Tensor) -> Tensor:
        """``log_p``, with -inf beyond the branch cuts and outside the fundamental domain."""
        if self.branch_cuts is not None and self.within_cuts:
            log_p = log_p.masked_fill(self.branch_cuts.outside(z), -torch.inf)
        if self.domain is not None and self.within_domain:
            log_p = log_p.masked_fill(self.domain.outside(z), -torch.inf)
        return log_p

    def into_branch(self, z: Tensor) -> Tensor:
        """Move the angles of ``z`` between their branch cuts."""
        return z if self.branch_cuts is None else self.branch_cuts.into_branch(z)

    def into_domain(self, z: Tensor, all_rows: bool = False) -> Tensor:
        """Move ``z`` into the fundamental domain and between the branch cuts. ``all_rows`` saves a host read."""
        return self.into_branch(z if self.domain is None else self.domain.into_domain(z, all_rows))

    def imaged(self, z: Tensor, picks: Tensor) -> Tensor:
        """Move ``z`` to the copies of the domain that ``FundamentalDomain.pick`` chose."""
        assert self.domain is not None
        return self.into_branch(self.domain.chart.moved(z, self.domain.elements(picks)))

    def for_statistics(self, z: Tensor) -> Tensor:
        """Move the angles of ``z`` to where their means and sds make sense."""
        return z if self.branch_cuts is None else self.branch_cuts.unsheared(z)
