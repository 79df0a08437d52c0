"""How long a run is."""

import math
from dataclasses import dataclass

from ..diagnostics.chains import MIN_DRAWS
from ..diagnostics.report import Report
from ..options import Stop

FEW_CALLS_ESS, FEW_CALLS_DRAWS = 2000, 2**18  # means to 0.02 sd; and the most draws of all chains together
MASS_ERROR = 0.03  # in total variation, which the modes' masses should stay within
LONG = 32  # leapfrog steps, from which a look costs far less than one draw
FEW_GRADIENTS = 900  # for each of a few chains: about what their warm-up took


@dataclass(frozen=True)
class Length:
    """How many draws each chain keeps: as asked, or until the draws are enough."""

    num_samples: int | None
    stop: Stop
    chains: int
    costly: bool
    leapfrog_steps: int = 0  # of the gradient move, for each draw
    few_calls: bool = False
    transformed: bool = False  # so its tails are far from a Gaussian's, and its chains take longer to fill them
    demand: int = 0  # draws of all chains together that the caller will use
    share: float = 1.0  # see affordable_share

    @property
    def uses_hmc(self) -> bool:
        return self.leapfrog_steps > 0

    @property
    def ess(self) -> float | None:
        """The ESS to reach. 20,000 gives means to 0.007 sd and masses to 0.004; costly draws get a fifth of that."""
        if self.stop.ess is not None or self.num_samples is not None:
            return self.stop.ess
        if self.uses_hmc:
            return min(max(15 * self.chains, 1000), 4000)
        if self.few_calls:
            return min(max(20 * self.chains, FEW_CALLS_ESS), 20_000)
        return min(max(20 * self.chains, 1000), 4000 if self.costly else 20_000)

    @property
    def most(self) -> int:
        if self.num_samples is not None:
            return self.num_samples
        if self.stop.ess is None and self.few_calls:
            return max(256, FEW_CALLS_DRAWS // self.chains, self._demanded)
        if self.stop.ess is None:
            return max(256 if self.costly and not self.uses_hmc else 1000, 50_000 // self.chains, self._demanded)
        capped = self.stop.seconds is not None or self.stop.evaluations is not None
        return max(10_000, math.ceil(self.stop.ess * (1e6 if capped else 1e3) / self.chains))

    @property
    def first(self) -> int:
        if self.ess is None:
            return self.most
        # R-hat needs some tens of draws in each chain, however many chains there are.
        short = self.costly or self.few_calls or self.stop.ess is not None or self.chains > 4096
        least = 32 if short else max(round(100 * self.share**0.5), 32)
        if self.uses_hmc:  # its draws are nearly independent, and each costs several gradients
            few = min(max(FEW_GRADIENTS // (self.leapfrog_steps + 1), 32), 100)
            least = few if self.chains <= 256 else 64 if self.transformed else 16
        return min(max(least, math.ceil(min(self.ess, 10**5) / self.chains), self._demanded), self.most)

    @property
    def _demanded(self) -> int:
        return math.ceil(self.demand / self.chains)

    def next_goal(self, draws: int, report: Report) -> int | None:
        """The number of draws at which to look again, or None if these are enough or all that is allowed."""
        if draws >= self.most:
            return None
        if self.ess is None:
            return self.most
        reached = report.diagnostics["ess_bulk"] if draws >= MIN_DRAWS else math.nan
        weighs = self.stop.ess is None and (self.few_calls or (self.uses_hmc and len(report.modes) > 1))
        wanted = max(self.ess, _for_masses(report)) if weighs else self.ess
        if reached >= wanted and report.mixed:
            return None
        # R-hat² - 1 falls as 1/draws at best, so chains this far apart would not agree by the last draw allowed.
        if self.stop.ess is None and (report.diagnostics["r_hat"] ** 2 - 1) * draws / self.most > 0.12:
            return None
        growth = 1.1 * wanted / reached if reached > 0 else 4.0
        if self.uses_hmc:  # a look costs less than a draw, and a short run's ESS is too low
            return min(
                math.ceil(draws * min(max(growth, 1.25 if self.leapfrog_steps < LONG else 1.08), 1.5)), self.most
            )
        if self.few_calls:  # the same; and the ESS is noisy, so it is approached by halves
            shortfall = math.sqrt(wanted / reached) if 0 < reached < wanted / 1.1 else wanted / max(reached, 1)
            return min(math.ceil(draws * min(max(shortfall, 1.02 if report.mixed else 1.3), 2.0)), self.most)
        growth = max(growth, 1.25 if report.mixed else 2.0)
        return min(math.ceil(draws * min(growth, 4.0)), self.most)


def _for_masses(report: Report) -> float:
    """The ESS n at which the total variation, of mean 0.4 Σ √(p(1 - p)/n) and sd 0.3/√n, is 4 sds inside its limit."""
    spread = sum(math.sqrt(max(mode.mass * (1 - mode.mass), 0)) for mode in report.modes)
    return min(((0.4 * spread + 1.2) / MASS_ERROR) ** 2, 20_000)
