"""What adaptation has done so far, and the rule that ends its rounds."""

from dataclasses import dataclass

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ..budget import Budget
from ..population import Population
from .method import Method, Round

MAX_ROUNDS = 24  # of one method
RUNAWAY = 6  # rounds in a row that more than double the known mass: it will not end


@portable
@dataclass(frozen=True)
class Adaptation:
    method: Method
    anchors: Mixture | None = None  # the search's components, each of which comes back if a refit leaves it uncovered
    draws: int = 0  # made by each chain so far
    rounds: int = 0  # of this method
    quiet: int = 0  # rounds in a row that did not repay
    calm: int | None = None  # rounds since the chains last lacked mass that the walks found, if they ever did
    doublings: int = 0  # rounds in a row in which they lacked most of it
    acceptance: float = 0.0  # of jumps, in the last round
    outlying: float = 0.0  # the shares of a variance that the walks have found while the mixture had no room to grow
    finished: bool = False
    # While HMC is on trial, what to go back to. It is tried once.
    fallback: "tuple[Adaptation, Population] | None" = None
    tried_hmc: bool = False
    # The rounds of this method after which a transform is next sought. They double while none is found.
    next_transform: int = 1

    def has_converged(self, last: Round, budget: Budget) -> bool:
        """Whether the last rounds gained less than they cost and found no mass, or no more are allowed."""
        if budget.near_cap or last.last:
            return True
        if budget.warmup_steps is not None:
            return self.draws >= budget.warmup_steps and last.draws > 0
        calm = self.calm is None or self.calm >= (2 if last.draws else 1)  # chains that were moved need a round to mix
        settled = calm and self.quiet >= self.method.patience(last.acceptance)
        return settled or self.doublings >= RUNAWAY or self.rounds >= MAX_ROUNDS * max(budget.exploration, 1)
