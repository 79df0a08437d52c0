"""Fitting a Gaussian to each mode, and the gradient move's angle and length to that fit."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...kernels.split_hmc import TOLERATED_DIVERGENCES
from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank
from ...support.trees import portable
from ..context import Context
from ..stage import Outcome, Population, Stage
from .muster import mustered
from .party import Party, alone, chains_each
from .trial import Trial, tried

DRAWS = 10  # in a round
LEAST_ROUNDS, MAX_ROUNDS = 3, 16
POOL_ELEMENTS = 2**23  # of the draws that a fit is made on
MOST_LEAPFROG_STEPS = 128
QUARTER = math.pi / 2  # the turn that takes a Gaussian's draw to an independent one
CORRELATION, SLOW = 0.2, 0.45  # across a trajectory, for the slowest coordinate: the aim, and what calls for a longer
STUCK = 0.95  # the same, at which gradients are of no use
WASTE = 1.2  # a rise in the price of a draw that is beyond chance
CAUTION, LEAST_CAUTION = 0.75, 0.25  # the factor on the angle after divergences, and on all of them together
BETTER = 0.08  # the gain in a round, in the jumps' acceptance or twice as much in the angle's log, that earns another


@portable
@dataclass(frozen=True)
class Tune(Stage):
    """A round: draws under the present fit, then a refit. It ends on a fit that has been tried."""

    name, title = "tune", "tuning"

    party: Party
    angles: Tensor  # [K]
    ceilings: Tensor  # [K] on the angles
    turn: float = QUARTER  # a trajectory's whole length
    rounds: int = 0
    draws: int = 0  # made by each chain so far
    retreats: int = 0  # times that the ceilings were lowered
    pool: list[Tensor] = field(default_factory=list)  # recent draws and their gradients, [K, n, draws, dim] each
    trial: list[Tensor] = field(default_factory=list)  # the last one's fields, once finished
    jump_acceptance: float = 0.0  # in the last round
    shorter: tuple[float, float] | None = None  # the last round's turn and price, if this one's is longer
    longest: float = math.inf  # once a longer turn has not paid

    @classmethod
    def begin(cls, party: Party, steps: Tensor) -> "Tune":
        angles = party.by_group(steps).quantile(0.5, 1).clamp_max(1)
        return cls(party, angles, torch.full_like(angles, QUARTER))

    @property
    def leapfrog_steps(self) -> int:
        return min(max(round(self.turn / max(float(self.angles.min()), 1e-9) + 0.2), 1), MOST_LEAPFROG_STEPS)

    def step(self, context: Context, population: Population) -> Outcome:
        stage, metrics = alone(context, self.party.centring, self._round)
        return Outcome(population, stage, bool(stage.trial), metrics)

    def _round(self, context: Context) -> tuple["Tune", dict[str, float]]:
        # Chains that are far from tuned get short trajectories first, since they are about to get a better fit.
        leapfrog_steps, draws = min(self.leapfrog_steps, 16 * 2**self.rounds), self._length(context)
        party, angles, trial = tried(context, self.party, self.angles, self.ceilings, leapfrog_steps, draws)
        masses = trial.log_masses.softmax(0)
        acceptance, correlation = float(masses @ trial.jump_acceptance), float(trial.correlation.max())
        divergent = trial.diverged.to(angles).mean((1, 2))
        metrics = {
            "log_density": float(party.log_p.median()),
            "jump_acceptance": acceptance,
            "components": len(angles),
            "step": float(angles.min()),
            "leaps": leapfrog_steps,
            "divergent_share": float(masses @ divergent),
        }
        stage = replace(self, party=party, angles=angles, rounds=self.rounds + 1, draws=self.draws + draws)
        stage = replace(stage, jump_acceptance=acceptance)
        kept, finds = mustered(trial, party.finds)
        if len(kept) < len(angles) and not stage._spent(context):
            return stage._regrouped(context, kept, finds), metrics

        retreat = (divergent > TOLERATED_DIVERGENCES) & (self.rounds > 0 and CAUTION**self.retreats > LEAST_CAUTION)
        gain = max(acceptance - self.jump_acceptance, float((angles / self.angles).log().abs().max()) / 2)
        # Gradients for an independent draw. A funnel's scale takes several trajectories, however long they are.
        price = (leapfrog_steps + 1) * (1 + max(correlation, 0)) / max(1 - correlation, 1e-3)
        if self.shorter is not None and price > WASTE * self.shorter[1] and correlation < STUCK:
            stage = replace(stage, turn=self.shorter[0], longest=self.shorter[0])
        long_enough = correlation < SLOW or leapfrog_steps == MOST_LEAPFROG_STEPS or stage.turn >= stage.longest
        settled = gain < BETTER and not retreat.any() and long_enough
        if stage._spent(context) or (settled and stage.rounds >= LEAST_ROUNDS and context.warmup_steps is None):
            return replace(stage, pool=[], trial=list(trial)), metrics

        # The correlation is about the cosine of the slowest coordinate's own turn.
        longer = min(math.acos(CORRELATION) / math.acos(min(max(correlation, -1), 0.99)), 2)
        turn = self.turn if self.rounds == 0 else max(leapfrog_steps * float(angles.min()) * longer, QUARTER)
        turn = min(turn, stage.longest)
        stage = replace(
            stage,
            shorter=(self.turn, price) if turn > WASTE * self.turn and leapfrog_steps == self.leapfrog_steps else None,
        )
        ceilings = (CAUTION * angles).where(retreat, self.ceilings)
        stage = replace(stage, turn=turn, angles=angles.minimum(ceilings), ceilings=ceilings)
        return replace(stage._refitted(context, trial), retreats=self.retreats + bool(retreat.any())), metrics

    def _length(self, context: Context) -> int:
        if context.warmup_steps is None:
            return DRAWS
        return max(min(max(DRAWS, context.warmup_steps // MAX_ROUNDS), context.warmup_steps - self.draws), 2)

    def _spent(self, context: Context) -> bool:
        if context.warmup_steps is None:
            return context.hurry or self.rounds >= MAX_ROUNDS
        return context.hurry or self.draws >= context.warmup_steps

    def _regrouped(self, context: Context, kept: Tensor, finds: Tensor) -> "Tune":
        before = len(self.party.x) // len(self.angles)
        rows = kept[:, None] * before + torch.arange(chains_each(context, len(kept)), device=kept.device) % before
        party = replace(self.party.copied(rows.flatten()), fit=self.party.fit.select(kept), finds=finds)
        return Tune(party, self.angles[kept], self.ceilings[kept], draws=self.draws)

    def _refitted(self, context: Context, trial: Trial) -> "Tune":
        pool = [trial.x, trial.gradient]
        if self.rounds > 1 and self.pool:  # the first rounds' draws still show where the chains came from
            recent = max(POOL_ELEMENTS // self.party.x.numel(), trial.x.shape[2])
            pool = [torch.cat(pair, 2)[:, :, -recent:] for pair in zip(self.pool, pool, strict=True)]
        x, gradient = (each.flatten(1, 2) for each in pool)
        party = replace(self.party, fit=_fitted(context, x, gradient, self.party.fit))
        # One chain that sticks in a tail would spoil the fit, and then the run.
        stuck = trial.accepted.sum(2) < trial.accepted.shape[2] / 5
        return replace(self, party=party.copied(party.donors(context, stuck.flatten())), pool=pool)


def _fitted(context: Context, x: Tensor, gradient: Tensor, before: LowRank) -> LowRank:
    """To ``[K, n, dim]`` draws. The mean x̄ + Σḡ is exact for a Gaussian, and ḡ is 0 for any target."""
    mean, pull = x.mean(1), gradient.mean(1)
    fit = fit_fisher(x - mean[:, None], gradient - pull[:, None], before, context.generator)
    shift = fit.spread(torch.arange(len(fit), device=x.device), pull)
    # At a wall ḡ is not 0, and may be large; the noise that this removes is a small part of an sd.
    limit = 4 * x.std(1) / math.sqrt(x.shape[1] / 4)
    return fit.replace(means=mean + shift.clamp(-limit, limit))
