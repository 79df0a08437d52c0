"""Fitting the mixture by rounds of importance sampling, for as long as a round saves more calls than it takes."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch

from ...mixtures.mixture import Mixture, concatenate
from ...mixtures.moments import Fit
from ...mixtures.size import floored, pruned, with_births
from ...mixtures.tuning import JumpBatches
from ...mixtures.values import fit_values
from ...support.ranks import ALONE
from ...support.trees import portable
from ..context import Context
from ..patching import SLIGHT_LACK
from ..refine import LARGE_LACK, with_lost_modes
from ..stage import Outcome, Population, Stage
from .history import History
from .scouting import scouted

MAX_ROUNDS = 20
LEAST_POINTS, POINTS_EACH = 384, 64  # in a round; and in the first, for each component
LEARNING = 0.7  # the misfit falls as about this power of the points
GROWTHS, PRICE = 3, 3e-4  # times that a round adds components; and the misfit that each must remove
PART = 0.75  # of a cap, by which the fit must be done
WIDE_SHARE, WIDE_DF = 0.15, 4.0  # of a round's points come from heavier tails, to see past the mixture's edge
# Wide copies of this many components, at least, cost about a hundredth of the jumps.
GUARDS, GUARD_SHARE, GUARD_WIDTH, GUARD_DF = 16, 0.08, 1.2, 6.0
THIN_MASS = 0.01  # in under-covered regions of any depth, with which the fit may end
JUDGED = 3000  # points, before which a round that gains nothing may be noise
HIGH_WEIGHT = 12.0  # the weight, over the mean, from which a batch of jumps seldom frees a chain
CLOSE = 0.03  # the misfit below which more components would save under a quarter of the calls
FAIR_ACCEPTANCE = 0.5  # below it, rounds go on for as long as they gain
POOR_ACCEPTANCE = 0.25  # below it the weights cannot be trusted, and chains must show where the mass is
SCOUTED, SCOUTING = (
    0.88,
    1500,
)  # the share of a cap by which tilted walks must be back, and the calls that they may take
FEWEST_POINTS = 64  # in a round, under a cap


@portable
@dataclass(frozen=True)
class Learn(Stage):
    name, title = "learn", "refining"

    anchors: Mixture  # what the search found, which comes back if a refit leaves it uncovered
    pool: History | None = None
    rounds: int = 0
    quiet: int = 0  # rounds in a row that did not repay
    acceptance: float = 1.0  # that jumps are expected to have
    holed: bool = False  # tilted walks have found mass that the mixture lacked
    failed: bool = False  # once finished: it is not good enough, and the usual refinement must follow

    def best_guess(self, context: Context) -> Mixture | None:
        return self.anchors

    def step(self, context: Context, population: Population) -> Outcome:
        mixture = population.mixture or floored(self.anchors)
        mixture = mixture.replace(df=None) if context.sampler.family == "gaussian" else mixture
        size, room = _size(context, len(self.pool or ()), len(mixture)), context.room(PART)
        pool = History.of(context, self.pool, _proposal(mixture), int(min(size, max(room, FEWEST_POINTS))))
        if not pool.log_evidence.isfinite():
            return Outcome(replace(population, mixture=mixture), replace(self, failed=True), True, {})
        mixture, before, after = context.group.decide(partial(self._refitted, context, pool, mixture))
        saved = context.ess * (_calls_each(before) - _calls_each(after))
        quiet, acceptance = self.quiet + 1 if saved < size / 4 else 0, pool.split()[1].acceptance(mixture)
        stage = replace(self, pool=pool, rounds=self.rounds + 1, quiet=quiet, acceptance=acceptance)
        batches = JumpBatches(_jumps(acceptance), float(pool.log_evidence) + math.log(HIGH_WEIGHT))
        population = replace(population, mixture=mixture, tuning=replace(population.tuning, batches=batches))

        last = context.hurry or room < 2 * size or stage.rounds >= MAX_ROUNDS * max(context.effort, 1)
        if finished := last or stage._settled(context, after, len(pool)):
            population = replace(population, mixture=_guarded(context, mixture) if after > CLOSE else mixture)
            if context.hurry or context.room(SCOUTED) < min(size, room) + SCOUTING:
                population = population.cut_short()
            else:
                population, pool, thin = scouted(context, population, pool)
                if (population.uncovered > SLIGHT_LACK or thin > THIN_MASS) and not last:
                    stage, finished = replace(stage, holed=True, quiet=0), False
        x, log_p = pool.draws(max(context.population, context.group.share_of(context.num_chains)), context.generator)
        failed = finished and (acceptance < POOR_ACCEPTANCE or population.uncovered > LARGE_LACK)
        metrics = {
            "log_density": float(log_p.median()),
            "jump_acceptance": acceptance,
            "components": len(mixture),
            "uncovered_mass": population.uncovered,
        }
        stage = replace(stage, pool=pool, failed=failed)
        return Outcome(replace(population, x=x, log_p=log_p), stage, finished, metrics)

    def _settled(self, context: Context, misfit: float, points: int) -> bool:
        """Whether the next round would cost more than it saves, or the last few have."""
        size = _size(context, points, 1)
        hoped = misfit * (1 + size / points) ** -LEARNING
        patience = 2 + (self.acceptance < 0.4)
        repays = context.ess * (_calls_each(misfit) - _calls_each(hoped)) > size
        stalled = self.quiet >= patience and points > max(JUDGED, context.ess / 3)
        return stalled or not (repays or self.acceptance < FAIR_ACCEPTANCE)

    def _refitted(self, context: Context, pool: History, mixture: Mixture) -> tuple[Mixture, float, float]:
        """The mixture's refit, with more components while they help; and the misfits before and after."""
        train, held_out = pool.split()
        max_df = 2.0 * context.dim + 10 if self.holed else context.max_df
        fit = Fit(iterations=60, tolerance=2e-4, shrink=True, max_df=max_df)
        before = held_out.misfit(mixture)
        best, least = fit_values(train, held_out, mixture, fit)
        for _ in range(GROWTHS):
            room = (context.sampler.components or context.max_components) - len(best)
            lack = (train.weights - train.ratios(best)[0]).clamp_min(0)
            births = min(max(len(best) // 2, 2), room, int((lack > 0).sum()))
            if least < CLOSE or births <= 0:
                break
            grown = with_births(best, train.x, lack.log(), births, context.generator, ALONE)
            grown, misfit = fit_values(train, held_out, grown, fit)
            if not misfit < least - PRICE * births:
                break
            best, least = grown, misfit
        leaner = pruned(best, pool.draws(4096, context.generator)[0], ALONE)
        best = leaner if held_out.misfit(leaner) < least + PRICE * (len(best) - len(leaner)) else best
        best = floored(with_lost_modes(context, best, self.anchors))
        return best, before, held_out.misfit(best)


def _size(context: Context, points: int, components: int) -> int:
    """Of a round, after that many points. A poor fit needs many, and gets there in fewer rounds if they grow."""
    return max(LEAST_POINTS, 2 * context.dim**2, points // 3, 0 if points else POINTS_EACH * components)


def _proposal(mixture: Mixture) -> Mixture:
    """Light components get more than their share, since a poor fit makes a mode seem light."""
    even = mixture.reweighted(mixture.weights + 0.5 * mixture.weights.sqrt() / mixture.weights.sqrt().sum())
    df = torch.full_like(even.weights, 1000.0) if even.df is None else even.df
    return concatenate([even.replace(df=df), even.replace(df=df.clamp_max(WIDE_DF))], [1 - WIDE_SHARE, WIDE_SHARE])


def _guarded(context: Context, mixture: Mixture) -> Mixture:
    """With wide copies of its heaviest components. They bound the weights in the tails that no point has shown."""
    room = (context.sampler.components or context.max_modes) - len(mixture)
    if mixture.df is None or room <= 0:
        return mixture
    count = min(max(GUARDS, len(mixture) // 4), room)
    wide = mixture.select(mixture.weights.argsort(descending=True, stable=True)[:count])
    wide = wide.replace(factors=GUARD_WIDTH * wide.factors, df=torch.full_like(wide.weights, GUARD_DF))
    return concatenate([mixture, wide], [1 - GUARD_SHARE, GUARD_SHARE])


def _calls_each(misfit: float) -> float:
    """For an effective draw, roughly: by rejections where the fit is close, and else by chains that stick."""
    return 1 + math.sqrt(max(misfit, 0)) + 5 * misfit


def _jumps(acceptance: float) -> int:
    """For each slice step. The worse the fit, the more a step repays."""
    return 32 if acceptance > 0.6 else 16 if acceptance > 0.4 else 8
