"""Fitting the mixture by rounds of importance sampling, for as long as a round saves more calls than it takes."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch

from ...mixtures.mixture import Mixture, concatenate
from ...mixtures.moments import Fit
from ...mixtures.size import PRICE, floored, pruned, with_births
from ...mixtures.values import fit_values
from ...support.ranks import ALONE
from ...support.trees import portable
from ..context import Context
from ..patching import SMALL_HOLES
from ..refine import LARGE_HOLES, with_lost_modes
from ..stage import Outcome, Population, Stage
from .pool import Pool
from .scouting import scouted

MAX_ROUNDS = 20
LEAST_POINTS, POINTS_EACH = 384, 48  # in a round; and for each component
PART = 0.75  # of a cap, by which the fit must be done
WIDE_SHARE, WIDE_DF = 0.15, 4.0  # of a round's points come from heavier tails, to see past the mixture's edge
CLOSE = 0.03  # the misfit below which more components would save under a quarter of the calls
POOR_ACCEPTANCE = 0.25  # below it the weights cannot be trusted, and chains must show where the mass is
SCOUTED, SCOUTING = 0.88, 1500  # the share of a cap by which scouts must be back, and the calls that they may take
FEWEST_POINTS = 64  # in a round, under a cap


@portable
@dataclass(frozen=True)
class Learn(Stage):
    name, title = "learn", "refining"

    anchors: Mixture  # what the search found, which comes back if a refit leaves it uncovered
    pool: Pool | None = None
    rounds: int = 0
    quiet: int = 0  # rounds in a row that did not repay
    acceptance: float = 1.0  # that jumps are expected to have
    holed: bool = False  # scouts have found mass that the mixture lacked
    failed: bool = False  # once finished: it is not good enough, and the usual refinement must follow

    def best_guess(self, context: Context) -> Mixture | None:
        return self.anchors

    def step(self, context: Context, population: Population) -> Outcome:
        mixture = population.mixture or floored(self.anchors)
        mixture = mixture.replace(df=None) if context.sampler.family == "gaussian" else mixture
        size, room = self._size(context, len(mixture)), context.room(PART)
        pool = Pool.of(context, self.pool, _proposal(mixture), int(min(size, max(room, FEWEST_POINTS))))
        if not pool.log_evidence.isfinite():
            return Outcome(replace(population, mixture=mixture), replace(self, failed=True), True, {})
        mixture, before, after = context.group.decide(partial(self._refitted, context, pool, mixture))
        acceptance, saved = (
            pool.split()[1].acceptance(mixture),
            context.ess * (_calls_each(before) - _calls_each(after)),
        )
        stage = replace(self, rounds=self.rounds + 1, acceptance=acceptance)
        stage = replace(stage, quiet=self.quiet + 1 if saved < size / 2 else 0)
        population = replace(population, mixture=mixture, tuning=replace(population.tuning, jumps=_jumps(acceptance)))

        last = context.hurry or room < 2 * size or stage.rounds >= MAX_ROUNDS * max(context.effort, 1)
        finished = last or stage._settled(context, after, size)
        if finished and (context.hurry or context.room(SCOUTED) - (len(pool) - len(self.pool or ())) < SCOUTING):
            population = population.cut_short()
        elif finished:
            population, pool = scouted(context, population, pool)
            if population.uncovered > SMALL_HOLES and not last:
                stage, finished = replace(stage, holed=True, quiet=0), False
        x, log_p = pool.draws(max(context.population, context.group.share_of(context.num_chains)), context.generator)
        failed = finished and (acceptance < POOR_ACCEPTANCE or population.uncovered > LARGE_HOLES)
        metrics = {
            "log_density": float(log_p.median()),
            "jump_acceptance": acceptance,
            "components": len(mixture),
            "uncovered_mass": population.uncovered,
        }
        return Outcome(
            replace(population, x=x, log_p=log_p), replace(stage, pool=pool, failed=failed), finished, metrics
        )

    def _size(self, context: Context, components: int) -> int:
        """A poor fit needs many points, and gets there in fewer rounds if they grow."""
        grown = 0 if self.pool is None else len(self.pool) // 4
        return max(LEAST_POINTS, 2 * context.dim**2, (POINTS_EACH + 4 * context.dim) * components, grown)

    def _settled(self, context: Context, misfit: float, size: int) -> bool:
        patience = 1 + sum(self.acceptance < level for level in (0.7, 0.4))
        return self.quiet >= patience or context.ess * (_calls_each(misfit) - 1) < size

    def _refitted(self, context: Context, pool: Pool, mixture: Mixture) -> tuple[Mixture, float, float]:
        """The best of the mixture's refit and one with more components; and the misfits before and after."""
        train, held_out = pool.split()
        max_df = context.dim + 4.0 if self.holed else context.max_df
        fit = Fit(iterations=40, tolerance=5e-4, shrink=True, max_df=max_df)
        before = held_out.misfit(mixture)
        best, least = fit_values(train, held_out, mixture, fit)
        room = (context.sampler.components or 2 * context.max_components) - len(best)
        lack = (train.weights - train.ratios(best)[0]).clamp_min(0)
        births = min(max(len(best) // 2, 2), room, int((lack > 0).sum()))
        if least > CLOSE and births > 0:
            grown = with_births(best, train.x, lack.log(), births, context.generator, ALONE)
            grown, misfit = fit_values(train, held_out, grown, fit)
            best = grown if misfit < least - PRICE * births / 2 else best
        leaner = pruned(best, pool.draws(4096, context.generator)[0], ALONE)
        least, misfit = held_out.misfit(best), held_out.misfit(leaner)
        best = leaner if misfit < least + PRICE * (len(best) - len(leaner)) / 2 else best
        best = floored(with_lost_modes(context, best, self.anchors))
        return best, before, held_out.misfit(best)


def _proposal(mixture: Mixture) -> Mixture:
    """Light components get more than their share, since a poor fit makes a mode seem light."""
    even = mixture.reweighted(mixture.weights + 0.5 * mixture.weights.sqrt() / mixture.weights.sqrt().sum())
    df = torch.full_like(even.weights, 1000.0) if even.df is None else even.df
    return concatenate([even.replace(df=df), even.replace(df=df.clamp_max(WIDE_DF))], [1 - WIDE_SHARE, WIDE_SHARE])


def _calls_each(misfit: float) -> float:
    """For an effective draw, roughly: by rejections where the fit is close, and else by chains that stick."""
    return 1 + 2 * math.sqrt(max(misfit, 0)) + 3 * misfit


def _jumps(acceptance: float) -> int:
    """For each slice step. It costs about 1/acceptance calls, and is there to free a chain that has stuck."""
    return 16 if acceptance > 0.6 else 8 if acceptance > 0.4 else 4
