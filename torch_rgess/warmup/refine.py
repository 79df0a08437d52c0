"""Improving the mixture on draws of the exact kernel, until a refit gains nothing."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.exact import RegionalSlice
from ..kernels.independence import choose_batches
from ..kernels.schedules import Block
from ..mixtures.fitters import FITTERS
from ..mixtures.mixture import Mixture, concatenate
from ..mixtures.moments import Fit
from ..mixtures.size import Choice, choose, floored
from ..support.trees import portable
from .context import MANY_DIMENSIONS, Context
from .coverage import uncovered
from .patching import SLIGHT_LACK, offered_evidence, patched
from .stage import Outcome, Population, Stage

MAX_ROUNDS = 24
SMALL_GAIN = 0.02  # held-out log-likelihood per point: worth a few percent of speed at most
GOOD_ACCEPTANCE = 0.75  # of jumps; a perfect fit would be less than twice as fast
UNSETTLED_GAIN = 0.15
FAIR_ACCEPTANCE = 0.6  # below it, a round draws enough to fit every component well
FIT_WORK = 2**23  # fresh points · components · dim, for one step of a fit
LARGE_LACK = 0.01  # the share of the mass that the chains may lack in the last round, under a clean verdict
# Below this acceptance the mixture is not enough. In fewer dimensions more components would still mend that, and with
# more components than this a group of chains for each is too costly.
POOR_ACCEPTANCE, LEAST_DIM, MOST_GROUPS = 0.25, 16, 16
RUNAWAY = 6  # rounds in a row that more than double the known mass: it will not end


@portable
@dataclass(frozen=True)
class Refine(Stage):
    """A round: draw, refit on three quarters of the chains, and keep what the other quarter likes best."""

    name, title = "refine", "refining"

    anchors: Mixture  # a component for each mode, which comes back if a refit leaves it uncovered
    may_turn: bool = True  # to gradients; false once they have been tried
    groups: Mixture | None = None  # once finished, if it does: the components that each need chains of their own
    rounds: int = 0
    draws: int = 0  # made by each chain so far
    pool: list[Tensor] = field(default_factory=list)  # the last round's draws and their log-densities
    quiet: int = 0  # refits in a row that gained nothing
    acceptance: float = 1.0  # of the last round's jumps
    calm: int | None = None  # rounds since the chains last lacked mass that the tilted walks found, if they ever did
    doublings: int = 0  # rounds in a row in which they lacked most of it

    def step(self, context: Context, population: Population) -> Outcome:
        mixture, group = population.mixture, context.group
        assert mixture is not None
        if context.sampler.family == "gaussian":
            mixture = mixture.replace(df=None)
        draws = self._length(context, len(mixture))
        block = context.move(RegionalSlice(mixture, max_tries=12), population.x, population.log_p, draws)
        _check_proper(context, block.x[-1])
        acceptance, log_evidence = group.mean(block.jumped), offered_evidence(context, block)
        # The first draws still show where the chains were put, or the last mixture's faults.
        fresh = [values[draws // 3 :][:: max(draws // 48, 1)] for values in (block.x, block.log_p)]
        choice = self._contest(context, mixture, fresh, acceptance)
        fitted = group.decide(lambda: floored(with_lost_modes(context, choice.mixture, self.anchors)))

        quiet, calm = self.quiet + 1 if choice.gain < SMALL_GAIN else 0, None if self.calm is None else self.calm + 1
        stage = replace(self, rounds=self.rounds + 1, draws=self.draws + draws, pool=fresh, quiet=quiet)
        stage = replace(stage, acceptance=acceptance, calm=calm)
        population = replace(population, x=block.x[-1], log_p=block.log_p[-1], mixture=fitted)
        # Tilted walks go out at first, while they find under-covered regions, and before the end.
        if not context.hurry and (self.rounds == 0 or calm == 1 or stage._enough(context, choice.gain)):
            population, stage = stage._scouted(context, population, block, log_evidence, choice.gain)
        assert population.mixture is not None
        if (fitted := population.mixture).df is not None:
            population = replace(population, mixture=fitted.replace(df=fitted.df.clamp_max(stage._max_df(context))))
        finished = stage._enough(context, choice.gain)
        if not (context.thrifty and population.tuning.batches):
            batches = (
                choose_batches(acceptance, population.uncovered, float(log_evidence))
                if context.may_batch_jumps
                else None
            )
            population = replace(population, tuning=replace(population.tuning, batches=batches))
        if finished and context.warmup_steps is None and choice.gain > UNSETTLED_GAIN:
            population = population.doubting(
                "Warm-up did not settle: the chains were still reaching new ground when it ended. The target may be "
                "improper, so check that every parameter is bounded by a prior or the data; or raise warmup_steps."
            )
        metrics = {
            "log_density": float(block.log_p[-1].median()),
            "jump_acceptance": acceptance,
            "rejections_per_draw": group.mean(block.rejections),
            "components": len(fitted),
            "uncovered_mass": population.uncovered,
        }
        stage = replace(stage, groups=stage._for_gradients(context, population, fitted))
        return Outcome(population, stage, finished or stage.groups is not None or context.hurry, metrics)

    def _for_gradients(self, context: Context, population: Population, mixture: Mixture) -> Mixture | None:
        if not (self.may_turn and context.may_use_hmc) or context.hurry:
            return None
        poor = self.acceptance < POOR_ACCEPTANCE and context.dim >= LEAST_DIM and len(mixture) <= MOST_GROUPS
        if poor and self.rounds >= (2 if context.dim > MANY_DIMENSIONS else 4):
            return mixture
        # What is left of a multilevel model's funnels takes many components, and many rounds to fit them.
        curved = context.density.target.effects is not None and self.acceptance < GOOD_ACCEPTANCE
        if not (
            context.sampler.gradients or (curved and context.dim >= LEAST_DIM and population.uncovered < LARGE_LACK)
        ):
            return None
        # The heaviest component of each mode; then any that these leave uncovered, such as the slab under a spike.
        modes = context.modes_of(mixture)
        chosen = (mixture.weights * (modes == modes.unique()[:, None])).argmax(1)
        while len(chosen) <= MOST_GROUPS:
            left = context.group.decide(partial(uncovered, context, mixture.select(chosen), mixture))
            if not left.any():
                break
            chosen = torch.cat([chosen, (mixture.weights * left).argmax()[None]])
        return mixture.select(chosen) if len(chosen) <= MOST_GROUPS or context.sampler.gradients else None

    def _scouted(
        self, context: Context, population: Population, block: Block, log_evidence: Tensor, gain: float
    ) -> tuple[Population, "Refine"]:
        assert population.mixture is not None
        room = (context.sampler.components or context.max_modes) - len(population.mixture)
        population, unvisited = patched(context, population, block, log_evidence, room)
        calm = 0 if unvisited > SLIGHT_LACK and room > 0 else self.calm
        stage = replace(self, calm=calm, doublings=self.doublings + 1 if unvisited > 0.5 else 0)
        if unvisited > LARGE_LACK and stage._enough(context, gain):
            population = population.doubting(
                f"Warm-up ended while it was still finding mass that the mixture had missed, {unvisited:.0%} in its "
                "last round, as along a thin curved ridge or in a funnel. Raise warmup_steps, exploration or any "
                "limit on components; reparameterise; and check that the target is not improper."
            )
        return population, stage

    def _max_df(self, context: Context) -> float:
        """A poor fit, or one with under-covered regions, has other under-covered regions that no scout found. Heavy
        tails bound the weights there."""
        return context.max_df if self.calm is None and self.acceptance >= FAIR_ACCEPTANCE else context.dim + 4.0

    def _length(self, context: Context, components: int) -> int:
        # Each covariance fitted to n draws is about d²/4n from the truth in KL.
        size, wanted = components * context.dim**2, 3 * context.dim**2
        if self.acceptance < FAIR_ACCEPTANCE:
            wanted = max(
                wanted, min(round(4 * size / max(self.acceptance, 0.1)), FIT_WORK // (components * context.dim))
            )
        draws = min(max(wanted // (context.population * context.group.size), 6), 48)
        if context.warmup_steps is None:
            return draws
        return min(max(draws, context.warmup_steps // MAX_ROUNDS), context.warmup_steps - self.draws)

    def _contest(self, context: Context, mixture: Mixture, fresh: list[Tensor], acceptance: float) -> Choice:
        x, log_p = [torch.cat(pair) for pair in zip(self.pool, fresh, strict=True)] if self.pool else fresh
        cut = 3 * x.shape[1] // 4
        # Neighbours may be copies of one draw; whole runs of them are held out, spread over the population.
        order = (torch.arange(x.shape[1], device=x.device) // 16 % 4 == 3).argsort(stable=True)
        fit = Fit(
            context.group, iterations=10, tolerance=2e-3, shrink=True, max_df=self._max_df(context), step=self.rounds
        )
        fit = replace(fit, graphs=context.graphs)
        room = (context.sampler.components or context.max_components) - len(mixture)
        return choose(
            mixture,
            x[:, order[:cut]].flatten(0, 1),
            log_p[:, order[:cut]].flatten(),
            fresh[0][:, order[cut:]].flatten(0, 1),
            lambda points, start: FITTERS[context.sampler.fitter](points, start, fit),
            min(max(len(mixture) // 2, 3), room) if acceptance < GOOD_ACCEPTANCE else 0,
            context.generator,
            context.group,
        )

    def _enough(self, context: Context, gain: float) -> bool:
        if context.warmup_steps is not None:
            return self.draws >= context.warmup_steps
        # The worse the fit, the more slowly chains reach what it misses, and the longer a lull must last.
        patience = sum(self.acceptance <= level for level in (GOOD_ACCEPTANCE, 0.6, 0.4))
        settled = self.quiet >= patience and gain < 2 * SMALL_GAIN and (self.calm is None or self.calm >= 2)
        return settled or self.doublings >= RUNAWAY or self.rounds >= MAX_ROUNDS * max(context.effort, 1)


def with_lost_modes(context: Context, mixture: Mixture, found: Mixture) -> Mixture:
    """Put back explored components that a refit has left uncovered, which happens to a mode with no chain in it."""
    lost = uncovered(context, mixture, found)
    if not lost.any():
        return mixture
    returning = found.select(lost)
    if mixture.df is None:
        returning = returning.replace(df=None)
    return concatenate([mixture, returning], [1.0, min(float(found.weights[lost].sum()), 0.01)])


def _check_proper(context: Context, z: Tensor) -> None:
    # Flat in a positive parameter means growing in its log, until the overflow looks like a wall.
    target = context.density.target
    size = target.constrain(z[:: max(len(z) // 64, 1)]).abs()
    lost = (size > min(torch.finfo(target.dtype).max ** 0.8, 1e100)) | size.isnan()
    if context.group.mean(lost.any(1)) > 0.5:
        raise InputError(
            f"The target looks improper: its chains drift to infinity in {target.labels()[int(lost.sum(0).argmax())]}. "
            "Give every parameter a proper prior or bounds."
        )
