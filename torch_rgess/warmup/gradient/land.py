"""Handing what the party has learned to the run's own chains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.independence import choose_batches
from ...kernels.split_hmc import TOLERATED_DIVERGENCES
from ...mixtures.fisher import FULL_RANK
from ...mixtures.mixture import Mixture
from ...mixtures.tuning import WORKING, HMCSettings, Tuning
from ...support.randomness import resample
from ...support.trees import portable
from ..context import Context
from ..freeze import MAX_BURN_IN
from ..refine import GOOD_ACCEPTANCE
from ..search.missing_mass import NOTED, TOLERATED
from ..stage import Outcome, Population, Stage
from .heads import MOST_MAXIMA
from .trial import Trial
from .tune import STUCK, Tune

LEAST_WEIGHT = 1e-3  # of a component, so that jumps go on checking a mode that seems light
COSTLY_WORK = 2**13  # elements for a row, at which a thousand long chains take most of a minute on a CPU
BEYOND = 3.0  # in log R, above the largest of the party's hundreds of draws
FORGOTTEN = 0.05  # the correlation with its start at which a chain's draws are kept


@portable
@dataclass(frozen=True)
class Land(Stage):
    name, title = "land", "tuning"

    tune: Tune
    # Once finished:
    burn_in: int = 0
    found: Mixture | None = None  # the full search's mixture if it ran, or else the party's

    @property
    def trial(self) -> Trial:
        return Trial(*self.tune.trial)

    @property
    def masses(self) -> Tensor:
        return self.trial.log_masses.softmax(0)

    @property
    def found_once(self) -> float:
        return float(self.masses[self.tune.party.finds < 2].sum()) if self.tune.party.searches else 0.0

    @property
    def crowded(self) -> bool:
        party = self.tune.party
        return party.crowded or (party.searches > 0 and len(party.fit) >= MOST_MAXIMA)

    @property
    def stuck(self) -> bool:
        return float(self.trial.correlation.max()) > STUCK

    @property
    def diverges(self) -> bool:
        return float(self.trial.diverged.sum()) > TOLERATED_DIVERGENCES * self.trial.diverged.numel()

    @property
    def cut_off(self) -> bool:
        """Whether modes that may hold mass lie beyond the jumps' reach."""
        trial, best = self.trial, self.masses.argmax()
        others = trial.most_log_masses.index_fill(0, best, -torch.inf).logsumexp(0)
        return self.tune.jump_acceptance < WORKING and bool((others - trial.log_masses[best]).sigmoid() > TOLERATED)

    def lost(self, context: Context, population: Population) -> float:
        """The share of the full search's chains, if it ran, that are where the party's fit has nothing."""
        if population.mixture is None:
            return 0.0
        fit = self.tune.party.fit.reweighted(torch.ones_like(self.masses))
        limit = self.trial.log_r.max() + math.log(len(fit)) + BEYOND
        return context.group.mean(population.log_p - fit.log_prob(population.x) > limit)

    def step(self, context: Context, population: Population) -> Outcome:
        tune, trial, masses = self.tune, self.trial, self.masses
        if (lost := self.lost(context, population)) > TOLERATED:
            population = population.doubting(
                f"The gradient move does not cover {lost:.0%} of the mass that the search found. Leave gradients "
                "unset, and raise any cap on time or evaluations."
            )
        fit: Mixture = tune.party.fit.reweighted(masses.clamp_min(LEAST_WEIGHT))
        memory = float(trial.memory.max())
        everywhere = float(trial.least_acceptance.min()) >= WORKING
        # Where jumps fail in a tail, each chain must run for long to come back from it, however many there are.
        costly = tune.jump_acceptance < WORKING or (not everywhere and context.row_work > COSTLY_WORK)
        hmc = HMCSettings(tune.angles, tune.leapfrog_steps, float(trial.log_masses.logsumexp(0)), costly)
        # Where the mixture alone is enough, the slice step is cheaper.
        enough = tune.jump_acceptance >= GOOD_ACCEPTANCE and everywhere
        mixture, tuning = fit, Tuning(tune.party.centring, hmc)
        if enough and context.dim <= FULL_RANK and not context.sampler.gradients:
            batches = choose_batches(tune.jump_acceptance, 0.0, hmc.log_evidence)
            mixture, tuning = _dense(context, fit), Tuning(tune.party.centring, batches=batches)
            memory = 1 - tune.jump_acceptance
        burn_in = math.log(FORGOTTEN) / math.log(min(max(memory, 0.1), 0.99))

        # Neighbours come from one chain of the party, so that nested R-hat can tell if they have not forgotten it.
        chains = context.chains_under(tuning)
        log_weights = masses.log()[:, None].expand(-1, trial.log_p[0].numel()).flatten()
        rows = context.group.decide(lambda: resample(log_weights, chains, context.generator))
        rows = rows[context.group.rows_of(chains)]
        x, log_p = trial.x.flatten(0, 2)[rows], trial.log_p.flatten()[rows]
        found = population.mixture or fit
        # What was uncovered was so under another mixture. Burn-in measures it for this one.
        population = replace(population, x=x, log_p=log_p, mixture=mixture, tuning=tuning, uncovered=0.0)
        if searches := tune.party.searches:
            finds = tune.party.finds[masses >= min(NOTED, float(masses.max()))]
            figures = {"searches": searches, "rarest_mode_finds": int(finds.min()), "unseen_mass": self.found_once}
            population = replace(population, search=figures)
        stage = replace(self, burn_in=min(math.ceil(burn_in), MAX_BURN_IN), found=found)
        return Outcome(population.doubting(*self._doubts(context)), stage, True, {})

    def _doubts(self, context: Context) -> Iterator[str]:
        party = self.tune.party
        if self.crowded:
            yield (
                f"The search found {MOST_MAXIMA} modes, all that it has room for in {context.dim} dimensions, "
                "so more may be missing. Break the model's symmetries, or give bounds that hold one mode."
            )
        if self.found_once > TOLERATED:
            yield (
                f"The search is incomplete: {self.found_once:.0%} of the mass is in modes that only one of "
                f"{party.searches:,} searches found, so as much may be in modes that none did. Raise exploration (now "
                f"{context.effort:g}), or give an init that covers them."
            )
        if self.cut_off:
            yield (
                f"The masses of the {len(self.masses)} modes are unreliable: jumps between them fail, so they are "
                "warm-up's estimates by bridge sampling. The draws within each mode are not affected. Sample each mode "
                "within bounds of its own, and compare the evidence."
            )


def _dense(context: Context, fit: Mixture) -> Mixture:
    df = torch.full_like(fit.weights, context.max_df) if context.sampler.family == "student" else None
    return Mixture.from_fields(fit.weights, fit.means, fit.factors, df)
