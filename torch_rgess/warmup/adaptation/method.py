"""What adaptation asks of a way of drawing and refitting."""

import math
from typing import ClassVar, NamedTuple

from torch import Generator, Tensor

from ...mixtures.mixture import Mixture
from ...mixtures.tuning import JumpBatches
from ...targets.density import Density
from ..budget import Budget
from ..population import Metrics, Population
from ..undercoverage import Undercoverage

# Acceptances of jumps. Above the first, a perfect fit would be less than twice as fast. Below the last, importance
# weights cannot be trusted and the mixture alone is not enough.
GOOD_ACCEPTANCE, FAIR_ACCEPTANCE, POOR_ACCEPTANCE = 0.75, 0.6, 0.25
SLIGHT_LACK, LARGE_LACK = 0.002, 0.01  # shares of the mass that the chains may lack: to end, and under a clean verdict


class Round(NamedTuple):
    """What one round of draws and its refit gave."""

    method: "Method"  # a round further
    population: Population  # with the chains where they stand, and the refitted mixture
    repaid: bool  # the round gained more than it cost, or the next is expected to
    acceptance: float  # of jumps
    log_evidence: Tensor
    metrics: Metrics
    draws: int = 0  # made by each chain
    recent: tuple[Tensor, Tensor] | None = None  # draws of the target and their log-densities, if walks should follow
    anchors: Mixture | None = None  # a component for each mode, if this round has told them apart
    last: bool = False  # no further round can be made


class Method:
    """A ``portable`` dataclass that holds one way's own state: importance draws, slice steps or HMC."""

    # For each least acceptance of jumps and most under-covered mass: the jumps that go with a slice step.
    batches: ClassVar[tuple[tuple[float, float, int], ...]] = ((0.7, 1e-4, 64), (0.6, 3e-4, 16))
    high_weight: ClassVar[float] = 32.0  # over the mean: from here a chain would stay put for much of a run

    def round(
        self, population: Population, left: int | None, density: Density, budget: Budget, generator: Generator
    ) -> Round:
        """Draw and refit. ``left`` is what remains of the user's ``warmup_steps``."""
        raise NotImplementedError

    def transformed(self, last: Round, density: Density, budget: Budget, generator: Generator) -> Round | None:
        """The round that gave this method, under a new transform, if held-out draws confirm that it is better."""
        raise NotImplementedError

    def patience(self, acceptance: float) -> int:
        """The rounds in a row that must fail to repay. The worse the fit, the more slowly draws show what it misses."""
        return 1 + (acceptance <= FAIR_ACCEPTANCE) + (acceptance <= 0.4)

    def jump_batches(self, acceptance: float, uncovered: float, log_evidence: float) -> JumpBatches | None:
        """How many jumps go with each slice step. None is one, which repays under a loose fit or in a thin tail."""
        for least, most, jumps in self.batches:
            if acceptance >= least and uncovered <= most and math.isfinite(log_evidence):
                return JumpBatches(jumps, log_evidence + math.log(self.high_weight))
        return None

    def finalised(self, population: Population, density: Density, budget: Budget, generator: Generator) -> Population:
        """The population as it would be frozen after the last round."""
        return population

    def covering(
        self, regions: Undercoverage, lacking: float, population: Population, generator: Generator
    ) -> tuple["Method", Population]:
        """Make use of the draws that measured under-covered ``regions``, of which the chains are ``lacking`` some."""
        return self, population
