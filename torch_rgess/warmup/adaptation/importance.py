"""Rounds with no chains: importance draws, and a fit to all so far by least χ². They take the fewest evaluations."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator

from ...mixtures.mixture import Mixture, concatenate
from ...mixtures.moments import Fit
from ...mixtures.size import floored, pruned, with_births
from ...mixtures.values import fit_values
from ...support.randomness import permutation, resample
from ...support.trees import portable
from ...targets.density import Density
from ..budget import Budget
from ..population import Population
from ..undercoverage import Undercoverage
from .bent import bent
from .history import History
from .method import Method, Round

FEWEST_POINTS, LEAST_POINTS, POINTS_EACH = 64, 384, 64  # in a round: under a cap; as a rule; at first, for a component
LEARNING = 0.7  # the misfit falls as about this power of the points
GROWTHS, PRICE = 3, 3e-4  # times that a round adds components; and the misfit that each must remove
PART = 0.75  # of a cap, by which the fit must be done
WIDE_SHARE, WIDE_DF = 0.15, 4.0  # of a round's points come from heavier tails, to see past the mixture's edge
# Wide copies of this many components, at least, cost about a hundredth of the jumps.
DEFENSIVE, DEFENSIVE_SHARE, DEFENSIVE_WIDTH, DEFENSIVE_DF = 16, 0.08, 1.2, 6.0
JUDGED = 3000  # points, before which a round that gains nothing may be noise
CLOSE = 0.03  # the misfit below which more components would save under a quarter of the calls
STEPS, WORK_EACH = 60, 2**13  # of one fit; and the points · components · dim · steps of all, for each call of the run


@portable
@dataclass(frozen=True)
class Importance(Method):
    high_weight = 12.0
    batches = ((0.6, 1.0, 32), (0.4, 1.0, 16), (0.0, 1.0, 8))  # the worse the fit, the more a slice step repays

    history: History | None = None
    misfit: float = math.inf  # on the held-out points
    work: float = 0.0  # of the fits so far
    undercovered: bool = False  # the walks have found mass that the mixture lacked

    def round(
        self, population: Population, left: int | None, density: Density, budget: Budget, generator: Generator
    ) -> Round:
        assert population.mixture is not None
        mixture = floored(population.mixture) if self.history is None else population.mixture
        mixture = mixture.replace(df=None) if budget.sampler.family == "gaussian" else mixture
        size, room = _size(budget.dim, len(self.history or ()), len(mixture)), budget.room(PART)
        proposal, count = _widened(mixture), int(min(size, max(room, FEWEST_POINTS)))
        components = resample(proposal.weights.log(), count, generator)[permutation(count, generator)]
        x = proposal.draw(components, generator)[0]
        history = (self.history or History.empty(x, density.coordinates.transform)).plus(
            proposal, x, density.explore(x)
        )
        if not history.log_evidence.isfinite():
            return Round(self, replace(population, mixture=mixture), False, 0.0, history.log_evidence, {}, last=True)

        allowed = WORK_EACH * density.rows - self.work
        mixture, before, after, work = self._refitted(history, mixture, allowed, budget, generator)
        acceptance, coming = history.split()[1].acceptance(mixture), _size(budget.dim, len(history), 1)
        hoped = after * (1 + coming / len(history)) ** -LEARNING
        gained = _saved(budget, before, after) >= size / 4 or len(history) <= max(JUDGED, budget.ess / 3)
        repaid = gained and (acceptance < 0.5 or _saved(budget, after, hoped) > coming)
        x, log_p = history.draws(max(2048, budget.chains), generator)
        population, method = (
            replace(population, x=x, log_p=log_p, mixture=mixture),
            replace(self, history=history, misfit=after, work=self.work + work),
        )
        return Round(
            method,
            population,
            repaid,
            acceptance,
            history.log_evidence,
            {"jump_acceptance": acceptance},
            recent=(x, log_p),
            last=room < 2 * size,
        )

    def transformed(self, last: Round, density: Density, budget: Budget, generator: Generator) -> Round | None:
        if (history := self.history) is None:
            return None
        # The fit gets as many draws as the weights are worth, or it would take their copies for evidence of a curve.
        counts = round(float((parts := history.split())[0].effective_size)), len(parts[1].x)
        train, held_out = (
            part.x[resample(part.weights.log(), count, generator)] for part, count in zip(parts, counts, strict=True)
        )
        if (population := bent(last, train, held_out, budget, generator)) is None:
            return None
        return last._replace(
            method=Importance(history.under(population.coordinates.transform), work=self.work), population=population
        )

    def finalised(self, population: Population, density: Density, budget: Budget, generator: Generator) -> Population:
        """Add wide copies of the heaviest components, which bound the weights in tails that no point has shown."""
        mixture = population.mixture
        assert mixture is not None
        room = budget.mixture_room - len(mixture)
        if mixture.df is None or room <= 0 or self.misfit <= CLOSE:
            return population
        count = min(max(DEFENSIVE, len(mixture) // 4), room)
        wide = mixture.select(mixture.weights.argsort(descending=True, stable=True)[:count])
        wide = wide.replace(factors=DEFENSIVE_WIDTH * wide.factors, df=torch.full_like(wide.weights, DEFENSIVE_DF))
        return replace(population, mixture=concatenate([mixture, wide], [1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE]))

    def covering(
        self, regions: Undercoverage, lacking: float, population: Population, generator: Generator
    ) -> tuple[Method, Population]:
        history = self.history
        assert history is not None
        for draws in regions.draws:
            history = history.plus(*draws)
        return replace(self, history=history, undercovered=self.undercovered or lacking > 0), population

    def _refitted(
        self, history: History, mixture: Mixture, allowed: float, budget: Budget, generator: Generator
    ) -> tuple[Mixture, float, float, float]:
        """The mixture's refit, with more components while they help; the misfits before and after; and its work."""
        train, held_out = history.split()
        max_df = 2.0 * budget.dim + 10 if self.undercovered else budget.max_df
        before, work = held_out.misfit(mixture), 0.0

        def fitted(start: Mixture) -> tuple[Mixture, float]:
            nonlocal work
            each = len(train.x) * len(start) * budget.dim
            fit = Fit(iterations=min(int((allowed - work) / each), STEPS), tolerance=2e-4, shrink=True, max_df=max_df)
            best, misfit, steps = fit_values(train, held_out, start, fit)
            work += steps * each
            return best, misfit

        best, least = fitted(mixture)
        for _ in range(GROWTHS):
            room = (budget.sampler.components or budget.max_components) - len(best)
            lack = (train.weights - train.ratios(best)[0]).clamp_min(0)
            births = min(max(len(best) // 2, 2), room, int((lack > 0).sum()))
            if least < CLOSE or births <= 0:
                break
            grown, misfit = fitted(with_births(best, train.x, lack.log(), births, generator))
            if not misfit < least - PRICE * births:
                break
            best, least = grown, misfit
        leaner = pruned(best, history.draws(4096, generator)[0])
        best = floored(leaner if held_out.misfit(leaner) < least + PRICE * (len(best) - len(leaner)) else best)
        return best, before, held_out.misfit(best), work


def _size(dim: int, points: int, components: int) -> int:
    """The draws of a round, after that many. A poor fit needs many, and gets there in fewer rounds if they grow."""
    return max(LEAST_POINTS, 2 * dim**2, points // 3, 0 if points else POINTS_EACH * components)


def _widened(mixture: Mixture) -> Mixture:
    """A defensive proposal. Light components get more than their share, since a poor fit makes a mode seem light."""
    even = mixture.reweighted(mixture.weights + 0.5 * mixture.weights.sqrt() / mixture.weights.sqrt().sum())
    df = torch.full_like(even.weights, 1000.0) if even.df is None else even.df
    return concatenate([even.replace(df=df), even.replace(df=df.clamp_max(WIDE_DF))], [1 - WIDE_SHARE, WIDE_SHARE])


def _saved(budget: Budget, before: float, after: float) -> float:
    """The calls that sampling saves by a fall in the misfit: in rejections where it is small, else in stuck chains."""
    return budget.ess * (math.sqrt(max(before, 0)) - math.sqrt(max(after, 0)) + 5 * (before - after))
