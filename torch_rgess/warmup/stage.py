"""What a stage is: a small frozen state of its own, and a step that returns a new one."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..mixtures.mixture import Mixture
from ..mixtures.tuning import Tuning
from ..symmetry.copies import MAX_LISTED
from ..symmetry.fundamental_domain import FundamentalDomain
from ..symmetry.images import everywhere
from ..targets.branch_cuts import BranchCuts
from .context import Context


@dataclass(frozen=True)
class Population:
    """What the stages hand to each other, and the last of them to sampling."""

    x: Tensor  # [chains, dim]
    log_p: Tensor  # [chains]
    mixture: Mixture | None = None
    branch_cuts: BranchCuts | None = None
    domain: FundamentalDomain | None = None
    tuning: Tuning = Tuning()
    adapted_draws: int = 0  # made by each chain under Algorithm 4, which times its refits by them
    search: dict[str, float] = field(default_factory=dict)  # how much was searched, for the diagnostics
    uncovered: float = 0.0  # the share of the mass last measured where the mixture is far too thin
    doubts: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def tuned_mixture(self) -> Mixture | None:
        """As the user gets it, and can give it back. It covers every copy if that takes few components."""
        if self.mixture is None or self.domain is None:
            return self.mixture and self.mixture.tuned(self.tuning)
        if len(self.mixture) * self.domain.order <= MAX_LISTED and self.tuning.hmc is None and self.branch_cuts is None:
            return everywhere(self.mixture, self.domain).tuned(self.tuning)
        return self.mixture.tuned(replace(self.tuning, domain=self.domain))

    def lacking(self, mass: float) -> "Population":
        return replace(self, uncovered=max(self.uncovered, mass))

    def doubting(self, *doubts: str) -> "Population":
        return replace(self, doubts=[*self.doubts, *(each for each in doubts if each not in self.doubts)])

    def cut_short(self) -> "Population":
        return self.doubting(
            "Warm-up was cut short by the cap on time or evaluations, so modes may be missing. Raise the cap."
        )

    def cautioning(self, *cautions: str) -> "Population":
        return replace(self, cautions=[*dict.fromkeys([*self.cautions, *cautions])])


class Outcome(NamedTuple):
    population: Population
    stage: "Stage"  # the same stage, a step further
    finished: bool
    metrics: dict[str, float]  # for the history and for observers


class Stage:
    """A subclass is a ``portable`` dataclass, with a line in ``order``. Its fields may change between releases."""

    name: ClassVar[str]  # in a run's history
    title: ClassVar[str]  # on the progress bar

    def step(self, context: Context, population: Population) -> Outcome:
        """Work that a checkpoint can follow. Every stage caps the number of its steps."""
        raise NotImplementedError

    def best_guess(self, context: Context) -> Mixture | None:
        """Of the target, with no more calls, where the population has no mixture yet."""
        return None
