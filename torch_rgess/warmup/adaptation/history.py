"""The history of adaptive multiple importance sampling (AMIS; Cornuet et al. 2012).

Every draw so far is weighed under the mixture of all their proposals.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from ...mixtures.mixture import Mixture
from ...mixtures.values import Values
from ...support.randomness import resample
from ...support.trees import portable
from ...transforms.transform import Transform, carried
from ..weigh import log_mean, truncated

HELD_OUT = 5  # every so many points judge the fits


@portable
@dataclass(frozen=True)
class History:
    x: Tensor
    log_p: Tensor
    log_sum: Tensor  # at each point, log Σ count · density over the proposals
    transform: Transform  # that x is under. It keeps volume, so the densities hold under any other that does
    proposals: list[tuple[Mixture, Transform | None, int]]  # with any earlier transform of its own, and its count

    @classmethod
    def empty(cls, like: Tensor, transform: Transform) -> "History":
        return cls(like[:0], like[:0, 0], like[:0, 0], transform, [])

    def plus(self, proposal: Mixture, x: Tensor, log_p: Tensor) -> "History":
        """Add draws from ``proposal``."""
        before = [
            each.log_prob(x if own is None else carried(x, self.transform, own)[0]) + math.log(count)
            for each, own, count in self.proposals
        ]
        log_sum = torch.cat([self.log_sum, torch.stack([torch.full_like(log_p, -torch.inf), *before]).logsumexp(0)])
        proposals, count = [*self.proposals, (proposal, None, len(x))], len(x)
        x, log_p = torch.cat([self.x, x]), torch.cat([self.log_p, log_p])
        return History(x, log_p, log_sum.logaddexp(proposal.log_prob(x) + math.log(count)), self.transform, proposals)

    def under(self, transform: Transform) -> "History":
        proposals: list = [(each, self.transform if own is None else own, count) for each, own, count in self.proposals]
        return replace(self, x=carried(self.x, self.transform, transform)[0], transform=transform, proposals=proposals)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def log_g(self) -> Tensor:
        """The log-density of the mixture of all proposals."""
        return self.log_sum - math.log(len(self))

    @property
    def log_evidence(self) -> Tensor:
        return log_mean(self.log_p - self.log_g)

    @cached_property
    def weights(self) -> Tensor:
        return truncated((self.log_p - self.log_g).softmax(0))

    def split(self) -> tuple[Values, Values]:
        """The points for training, and those that are held out."""
        held, log_g = torch.arange(len(self), device=self.x.device) % HELD_OUT == 0, self.log_g
        train, held_out = (Values(self.x[rows], log_g[rows], self.weights[rows]) for rows in (~held, held))
        return train, held_out

    def draws(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Resample points of the target, with their log-densities."""
        rows = resample(self.weights.log(), count, generator)
        return self.x[rows], self.log_p[rows]
