"""Placing the chains by mass, once the components fit well enough to be weighed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kernels.exact import RegionalSlice
from ..mixtures.em import fit_em
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.size import floored
from ..support.randomness import resample
from ..support.sums import sum_by
from ..support.trees import portable
from .context import Context
from .stage import Outcome, Population, Stage
from .symmetry.confining import brought_in
from .weigh import RELIABLE, Weighed, weigh

MAX_ROUNDS = 5
MIN_GAIN = 1.2  # the factor by which a round must raise the efficiency to earn another
FLATTENING = 0.75  # chains go as mass to the power ¼: a mode that seems 10,000 times lighter gets a tenth as many


@portable
@dataclass(frozen=True)
class Settle(Stage):
    """Weigh, and place the chains. While the weights are unreliable, first fit each mode to chains of its own.

    Resampling by poor weights would empty real modes, which would then never get the better fit that they need.
    """

    name, title = "settle", "weighing"

    found: Mixture  # once finished, what must not be lost: the heaviest component of each mode
    rounds: int = 0
    efficiency: float = 0.0  # of the last round's importance draws

    def step(self, context: Context, population: Population) -> Outcome:
        population = replace(
            population, tuning=replace(population.tuning, batches=None)
        )  # of a thrifty fit that failed
        weighed = weigh(context, self.found)
        if weighed is None:
            rows = torch.arange(context.population, device=population.x.device) % len(population.x)
            log_p, mixture = population.log_p[rows], floored(self.found)
            x, _ = brought_in(context, population.x[rows], log_p)
            return Outcome(replace(population, x=x, log_p=log_p, mixture=mixture), self, True, {})
        found = weighed.mixture
        modes = context.modes_of(found)
        metrics = {"components": len(found), "importance_efficiency": weighed.efficiency}
        stalled = self.rounds >= MAX_ROUNDS or (self.rounds > 1 and weighed.efficiency < MIN_GAIN * self.efficiency)
        if not (weighed.efficiency > RELIABLE or modes.max() == 0 or stalled or context.hurry):
            stage = Settle(_refitted(context, weighed, modes), self.rounds + 1, weighed.efficiency)
            return Outcome(population, stage, False, metrics)
        x, log_p = _placed(context, weighed, weighed.log_weights)
        weights = found.weights
        heaviest = ((modes[:, None] == modes) & (weights[:, None] < weights)).sum(1) == 0
        stage = replace(self, found=found.select(heaviest))
        return Outcome(replace(population, x=x, log_p=log_p, mixture=floored(found)), stage, True, metrics)

    def best_guess(self, context: Context) -> Mixture | None:
        return self.found


def _placed(context: Context, weighed: Weighed, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    rows = resample(log_weights, context.population, context.generator)
    return weighed.x[rows], weighed.log_p[rows]


def _refitted(context: Context, weighed: Weighed, modes: Tensor) -> Mixture:
    mixture = weighed.mixture
    labels = modes[mixture.assign(weighed.x)]
    mass = sum_by(labels, weighed.log_weights.softmax(0), len(modes)).clamp_min(1e-300)
    x, log_p = _placed(context, weighed, weighed.log_weights - FLATTENING * mass.log()[labels])
    flattened = mixture.reweighted(mixture.weights * sum_by(modes, mixture.weights)[modes] ** -FLATTENING)
    block = context.move(RegionalSlice(floored(flattened), jumps=False, max_tries=8), x, log_p, 8, context.density.far)
    fit = Fit(context.group, iterations=5, shrink=True, max_df=context.max_df)
    return fit_em(block.x[2:].flatten(0, 1), flattened, fit)
