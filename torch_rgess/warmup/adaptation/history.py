"""The history of adaptive multiple importance sampling (AMIS; Cornuet et al. 2012).

Every draw so far is weighed under the mixture of all their proposals.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from ...mixtures.mixture import Mixture
from ...mixtures.values import Values
from ...support.randomness import resample
from ...support.trees import portable
from ..weigh import log_mean, truncated

HELD_OUT = 5  # every so many points judge the fits


@portable
@dataclass(frozen=True)
class History:
    x: Tensor
    log_p: Tensor
    log_sum: Tensor  # at each point, log Σ count · density over the proposals
    proposals: list[Mixture]
    counts: list[int]

    @classmethod
    def of(cls, earlier: "History | None", proposal: Mixture, x: Tensor, log_p: Tensor) -> "History":
        """Add draws from ``proposal`` to the ``earlier`` ones."""
        earlier = earlier or cls(x[:0], log_p[:0], log_p[:0], [], [])
        parts = zip(earlier.proposals, earlier.counts, strict=True)
        before = [torch.full_like(log_p, -torch.inf), *(each.log_prob(x) + math.log(count) for each, count in parts)]
        log_sum, count = torch.cat([earlier.log_sum, torch.stack(before).logsumexp(0)]), len(x)
        x, log_p = torch.cat([earlier.x, x]), torch.cat([earlier.log_p, log_p])
        log_sum = log_sum.logaddexp(proposal.log_prob(x) + math.log(count))
        return cls(x, log_p, log_sum, [*earlier.proposals, proposal], [*earlier.counts, count])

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
