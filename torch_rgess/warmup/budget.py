"""How much warm-up may spend on each of its steps. The cost of a call and the user's caps act through these numbers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..mixtures.grouping import DIP
from ..options import Sampler
from ..support import devices
from ..targets.density import Density

# Operations for fitting full covariances: what any run spends, and what one does whose first search fell short.
FIRST_WORK, MOST_WORK = 2e7, 1.3e10
NEAR_CAP = 0.8  # the share of a cap at which warm-up ends as soon as it can
GPU_WIDTH = 8  # a cautious guess: a round of the usual size would leave most of a GPU idle
UNEQUAL = 2.0  # in the log of two modes' volumes
WALKABLE = 2.5  # a dip in the log-density that random walks cross
# Elements for a row, up to which a run has its full size: about 50 µs on a CPU. And the least share of that size.
CHEAP_ON_CPU, CHEAP_ON_GPU, SMALLEST = 2**14, 2**22, 1 / 8
FEWEST_PARTICLES = 128  # with which tempering can fit a mixture


def affords_covariances(dim: int, work: float = FIRST_WORK) -> bool:
    """Whether that much work fits a full covariance, which takes about 3 dim² draws of dim² operations each."""
    return 3 * dim**4 <= work


def affordable_share(density: Density) -> float:
    """The share of the usual starts, chains and draws that a batched target gets: inversely as the cost of a row.

    A run with few calls, and one without full covariances, are small already.
    """
    if density.few_calls or density.target.opaque or not affords_covariances(density.dim):
        return 1.0
    cheap = CHEAP_ON_GPU if devices.is_accelerator(density.target.device) else CHEAP_ON_CPU
    return max(min(cheap / (density.cost.work + 1), 1.0), SMALLEST)


class Shares(NamedTuple):
    """Of the importance search's points, for each place where it looks."""

    inside: float
    around: float
    anywhere: float
    among: float


@dataclass(frozen=True)
class Budget:
    """With ``few_calls``, a plain target gets a fixed few thousand evaluations, and signs of trouble buy more."""

    sampler: Sampler
    exploration: float
    warmup_steps: int | None
    dim: int
    few_calls: bool
    pointwise: bool
    differentiable: bool
    may_use_hmc: bool
    enclosed: bool  # by bounds or a prior. Otherwise the scale of the region is a guess, and several must be tried
    row_work: int  # elements that the target computes for a row
    share: float  # see affordable_share
    width: int  # how many times a CPU's optimisations and points this device searches in the same time
    wanted_ess: float  # about what sampling will be asked for
    chains: int  # that sampling will have, over all ranks
    fewest_chains: int  # the same, if jumps fail and each chain must be long
    # Of the caps on time and evaluations, as they stood before this step. Counts are over all ranks.
    allowed: float = math.inf  # the evaluations of the whole run
    spent: float = 0.0

    @classmethod
    def of(
        cls, density: Density, sampler: Sampler, exploration: float, warmup_steps: int | None, **of_sampling: Any
    ) -> "Budget":
        """The budget for a density whose cost has been measured. ``of_sampling`` gives the ESS and the chains."""
        target, few_calls = density.target, density.few_calls
        ours = (sampler.kernel, sampler.schedule) == ("rgess", "auto") and sampler.gradients is not False
        wide = devices.is_accelerator(target.device) and target.traceable and not (few_calls or density.raises)
        return cls(
            sampler, exploration, warmup_steps, target.dim, few_calls, target.pointwise, density.differentiable,
            ours and density.differentiable and target.space.period is None,  # a trajectory cannot cross a branch cut
            target.space.from_prior or bool(target.space.reach.isfinite().all()),
            2**19 if target.pointwise or few_calls else 2**14 if target.opaque else density.cost.work + 1,
            affordable_share(density), GPU_WIDTH if wide else 1, **of_sampling,
        )  # fmt: skip

    # The caps.

    @property
    def near_cap(self) -> bool:
        """Whether so little is left of a cap that warm-up must end."""
        return self.spent >= NEAR_CAP * self.allowed

    def room(self, share: float) -> float:
        """The evaluations that are left before that share of the caps is used."""
        return share * self.allowed - self.spent

    @property
    def ess(self) -> float:
        """The effective sample size to plan for."""
        return min(self.wanted_ess, self.allowed / 3)

    @property
    def calls_after_search(self) -> float:
        """About what the fit and the draws of one smooth mode take, with few calls."""
        return 1.5 * self.ess + 2000

    @property
    def search_calls(self) -> float:
        """About what the search of one smooth mode takes, with few calls."""
        return self.exploration * (1000 * self.dim + self._first_points * sum(self.shares))

    @property
    def search_part(self) -> float:
        """The share of a cap that the search may take."""
        return min(max(1 - self.calls_after_search / self.allowed, 0.35), 0.68) if self.few_calls else math.inf

    @property
    def search_share(self) -> float:
        """The share of a usual search that the caps have room for."""
        return min(self.search_part * self.allowed / self.search_calls, 1.0)

    # The search.

    def affords_covariances(self, work: float = FIRST_WORK) -> bool:
        """Whether to fit full covariances. Without gradients there is no other way, whatever they cost."""
        return not self.may_use_hmc or affords_covariances(self.dim, work)

    @property
    def seeks_symmetry(self) -> bool:
        return self.sampler.symmetry and self.sampler.kernel == "rgess" and affords_covariances(self.dim, MOST_WORK)

    @property
    def effort(self) -> float:
        """The factor on the search's starts and points."""
        return self.exploration * self.width * self.search_share

    @property
    def search_rows(self) -> float:
        """Evaluations for a search that goes on finding modes: about a minute of a cheap target on a CPU."""
        rows = 2**21 if self.few_calls else min(max(2**35 // self.row_work, 2**19), 2**25)
        return rows * self.exploration * self.width

    @property
    def _most_starts(self) -> int:
        return min(256, 2**20 // self.dim**2)  # each holds a matrix

    def optimisations(self, modes: int) -> int:
        """Local optimisations for each kind of start; or with no ``modes`` known, in the whole round."""
        if self.few_calls:
            count = min(max(modes / 2, 4 if self.dim < 6 else 3), 64) if modes else min(max(48 / self.dim, 5), 16)
            return max(round(count * self.effort), 1)
        most = self._most_starts
        if not self.differentiable:  # and pays 2 dim rows for a step
            most = min(most, (512 if self.pointwise else 4096) // self.dim)
        most = max(round(max(most * self.share, 16) * self.effort), 4)
        return round(most * min(max(modes / 128, 1 / 8), 1)) if modes else most

    def further_starts(self, made: int, calls_each: float) -> int:
        """The random starts that scattered ends call for beyond those ``made``, as far as the caps allow.

        A basin of one start in a hundred escapes 256 starts once in 13 times, and 768 once in 2,000.
        """
        rounds = 1 if self.few_calls or not self.differentiable else max(3 * self.share, 1)
        lacking = rounds * max(self._most_starts, 16) * self.exploration - made
        return int(max(min(lacking, self.room(self.search_part) / 4 / max(calls_each, 1)), 0))

    def rows_for(self, work: float, own: int) -> int:
        """The rows that take about ``work`` elements, if the search spends ``own`` on each beside the target's."""
        return round(work * self.effort / (2**21 / self.dim if self.few_calls else self.row_work + own))

    @property
    def shares(self) -> Shares:
        if not self.few_calls:
            return Shares(0.35, 0.1, 0.15, 0.4)
        return Shares(0.35, 0.1, 0.45, 0.1) if self.enclosed else Shares(0.7, 0.1, 0.6, 1.6)

    @property
    def _first_points(self) -> int:
        return min(1000 * self.dim + 1500, 10_000)

    def importance_points(self, own: int, first: bool, volume_range: float, late_finds: int, rugged: bool) -> float:
        """Points for a round's importance search, before ``shares``. On a ``rugged`` surface other starts find more.

        Where the log volumes of the modes differ, by ``volume_range``, a narrower one may hide. ``late_finds`` are the
        rounds after the ``first`` such search that still found a mode.
        """
        part = 1 / 8 if rugged else 1
        if self.few_calls:
            unequal = volume_range > (UNEQUAL if self.enclosed else 0.5)
            more = min(max(self.dim, volume_range) / 2, 4) * 2 ** min(late_finds, 2) if unequal else 8 ** (first - 1)
            return max(self._first_points * self.effort * more * part, 64)
        # 32 hits on a basin 2.3 times as narrow as its neighbour, or as much narrower again as the narrowest known.
        needed = max(32 * 2.3 ** min(self.dim, 40), min(32 * math.exp(min(2 * volume_range, 40)), 2**19)) * self.effort
        # Where points are cheap, some ten hits on one that is 30 times as narrow, or has a ten-thousandth the volume.
        narrow = min(max(160 * 30 ** min(self.dim, 3), 2**15), 2**18 * part)
        cheap = min(self.rows_for(2**25, own), narrow * self.effort)
        return max(min(needed, self.rows_for(2**29, own) * part), cheap, 2**10)

    @property
    def innermost(self) -> float:
        """The least sds from a maximum at which those points lie. A spike nearer in takes far fewer to hit."""
        return 0.15 if self.few_calls else 0.05

    @property
    def slope_checks(self) -> float:
        """The share of those points that get a second call, to tell a new basin from a known one's flank."""
        return 1 / 24 if self.few_calls else 0.0

    @property
    def central_differences(self) -> bool:
        """As opposed to forward ones, which take half the calls."""
        return not self.few_calls

    @property
    def stops_early(self) -> bool:
        """Whether an optimisation ends near a known maximum, or when it is far down and barely rising."""
        return self.few_calls

    @property
    def reach(self) -> float:
        """The share of a bounded coordinate's reach that is searched. An optimisation is slow to leave the rest."""
        return 1 / 4 if self.few_calls else 1.0

    def tempers(self, needed: bool) -> bool:
        """Whether there are calls for tempering, which is ``needed`` on a rugged surface and elsewhere only a check."""
        if self.few_calls:
            return needed and self.room(self.search_part) >= 2**15
        return needed or 256 * self.share * max(self.exploration, 1) >= FEWEST_PARTICLES

    def particles(self, light: bool) -> int:
        """Those of tempering, which is ``light`` where it only checks the maxima."""
        return max(round((256 if light else self.population) * self.exploration), FEWEST_PARTICLES)

    @property
    def highest_starts(self) -> float:
        """The first round's starts that are the highest of the user's, for each that is random."""
        return 1 / 2 if self.few_calls else 1 / 32

    @property
    def find_dip(self) -> float:
        """The dip across which a find counts for a mode. Without tempering, nothing else shows a bump to be one."""
        return WALKABLE if self.few_calls else DIP

    @property
    def max_modes(self) -> int:
        """The maxima that a search keeps: at this many, a default run spends about a minute on the mixture."""
        return round(min(max(2**21 // self.dim**2, 16), 2048) * max(self.exploration, 1))

    @property
    def fit_rows(self) -> int:
        """About the evaluations of one Laplace fit."""
        return 20 * self.dim if self.differentiable else 2 * self.dim * (self.dim + 10)

    @property
    def max_ridge_components(self) -> int:
        """The Gaussians that a search may lay along ridges, beside its maxima."""
        return min(18 * self.max_components, int(self.search_rows / 4 / self.fit_rows))

    @property
    def mixture_room(self) -> int:
        """The most components of any kind."""
        return self.sampler.components or self.max_modes + self.max_ridge_components

    # Adaptation.

    @property
    def population(self) -> int:
        """The chains of warm-up, however many are asked for afterwards."""
        least = min(max(12 * self.dim, 128), 512)
        return least if self.few_calls else 512 if self.pointwise else max(round(1024 * self.share), least)

    @property
    def spares_chains(self) -> bool:
        """Whether to run no chains for as long as importance draws will do. Their fit takes more of our own time."""
        asked = self.warmup_steps is not None or self.sampler.fitter != "em" or self.sampler.gradients
        return self.few_calls and not asked

    @property
    def max_df(self) -> float:
        """Tails heavier than a Gaussian's cover a slightly wrong fit; ν = 5d costs a tenth of the jumps at most."""
        return 5.0 * self.dim + 20

    @property
    def max_components(self) -> int:
        """Those that a fit may add to the modes' own. A tick costs K·d² for each chain."""
        return round(min(max(2**14 // self.dim**2, 8), 128) * max(self.exploration, 1))

    def walks(self, calls: int) -> int:
        """The tilted walks of a run that has made that many calls. Each takes up to 50 more."""
        least = self.population // 2
        return max(least, min(calls // 500, 256)) if self.few_calls else least

    @property
    def covering(self) -> tuple[int, int]:
        """The least components for under-covered regions, and the draws from each that measure them."""
        return (12, 32) if self.few_calls else (16, 96)

    @property
    def walks_after_freezing(self) -> bool:
        """Whether the frozen mixture gets a search for under-covered regions, which takes thousands of calls."""
        return not self.few_calls and affords_covariances(self.dim)
