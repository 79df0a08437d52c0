"""Every importance draw so far, weighed under the mixture of all their proposals (Cornuet et al. 2012)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...mixtures.values import Values
from ...support.randomness import permutation, resample
from ...support.trees import portable
from ..context import Context

HELD_OUT = 5  # every so many points judge the fits


@portable
@dataclass(frozen=True)
class History:
    """Each rank holds the points of all."""

    x: Tensor
    log_p: Tensor
    proposals: list[Mixture]
    counts: list[int]

    @classmethod
    def of(cls, context: Context, earlier: "History | None", proposal: Mixture, count: int) -> "History":
        generator, own = context.generator, max(context.group.share_of(count), 1)
        components = resample(proposal.weights.log(), own, generator)[permutation(own, generator)]
        x = proposal.draw(components, generator)[0]
        x, log_p = context.group.join(x, context.density.explore(x))
        if earlier is None:
            return cls(x, log_p, [proposal], [len(x)])
        joined = torch.cat([earlier.x, x]), torch.cat([earlier.log_p, log_p])
        return cls(*joined, [*earlier.proposals, proposal], [*earlier.counts, len(x)])

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def log_g(self) -> Tensor:
        parts = zip(self.proposals, self.counts, strict=True)
        return torch.stack([each.log_prob(self.x) + math.log(count / len(self)) for each, count in parts]).logsumexp(0)

    @property
    def log_evidence(self) -> Tensor:
        return (self.log_p - self.log_g).logsumexp(0) - math.log(len(self))

    @cached_property
    def weights(self) -> Tensor:
        """With a mean of one, after a cap at √n (Ionides 2008), so that one lucky draw cannot take the fit."""
        weights = (self.log_p - self.log_g - self.log_evidence).exp()
        for _ in range(3):  # a draw that held nearly all leaves the others far below one
            weights = weights.clamp_max(len(self) ** 0.5)
            weights = weights / weights.mean()
        return weights

    def split(self) -> tuple[Values, Values]:
        """For training, and held out."""
        held = torch.arange(len(self), device=self.x.device) % HELD_OUT == 0
        train, held_out = (Values(self.x[rows], self.log_g[rows], self.weights[rows]) for rows in (~held, held))
        return train, held_out

    def draws(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Points of the target, near enough, and their log-densities."""
        rows = resample(self.weights.log(), count, generator)
        return self.x[rows], self.log_p[rows]
