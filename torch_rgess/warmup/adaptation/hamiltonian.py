"""Rounds of split HMC: a Gaussian for each mode by Fisher divergence, and the step size and length that suit it."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from ...findings import Doubt
from ...kernels.leapfrog import GradientPoints
from ...mixtures.mixture import Mixture
from ...mixtures.tuning import WORKING, HMCSettings
from ...support.randomness import resample
from ...support.trees import portable
from ...targets.density import Density
from ...transforms.transform import Transform, carried, carried_gradients
from ..budget import MOST_WORK, Budget
from ..hmc.groups import MIXING, Groups
from ..hmc.initial_adaptation import log_density_sd
from ..population import Population
from .annealing import tuned_annealing
from .hmc_draws import HMCDraws, Statistics, drawn
from .hmc_fits import Pool, better_transform, fitted
from .method import GOOD_ACCEPTANCE, LARGE_LACK, POOR_ACCEPTANCE, Method, Round
from .regrouping import Regrouping, regrouping
from .trajectory_length import SLOW, TrajectoryLength, autocorrelation_time, price

DRAWS, FEWEST_DRAWS, ROUND_STEPS = 10, 4, 1024  # in a round, which has fewer draws beyond that many leapfrog steps
MOST_DRAWS, ROUND_ELEMENTS = 20, 2**19  # under a transform, whose refit needs draws from the tails
CLOSER_DRAWS, CLOSER_ROUNDS = 40, 4  # in a round, and such rounds, where only a closer fit lets chains jump
MOST_SPLITS = 3
POOL_ELEMENTS = 2**23  # of the draws that a fit is made on
STUCK = 0.95  # the slowest coordinate's correlation across a trajectory, above which there is no hope
CHEAP = 12  # leapfrog steps, up to which a transform could not repay its own time unless the chains are slow
WORSE = 1.7  # a rise in the price of a draw that undoes a change of transform
# Until chains have run for this many autocorrelation times, no gain shows. Slower ones are given as long as these.
WINDOW, SLOWEST = 3, 0.9
BRIDGEABLE = 0.005  # the acceptance down to which plain jumps give the evidence, since there are so many more of them
BETTER = 0.08  # the gain in a round, in the jumps' acceptance or twice as much in the log step size, that earns another
LEAST_WEIGHT = 1e-3  # of a component, so that jumps go on checking a light mode
COSTLY_WORK = 2**13  # elements for a row, at which a thousand long chains take most of a minute on a CPU


@portable
@dataclass(frozen=True)
class Hamiltonian(Method):
    """A round refits to the last one's draws and then draws, so that adaptation ends on a fit that has been tried."""

    groups: Groups
    step_sizes: Tensor  # [K] angles
    length: TrajectoryLength = field(default_factory=TrajectoryLength)
    splits: int = MOST_SPLITS  # that are left. Each thins the chains, and many would lose modes unseen
    rounds: int = 0  # with these groups
    stationary: int = 0  # draws of each chain since the log-density last drifted
    pool: list[Tensor] = field(default_factory=list)  # the fields of a Pool of recent draws
    last: Statistics | None = None
    price: float = math.inf  # the last round's gradients for an independent draw
    earlier: tuple[Transform, float] | None = None  # the transform before a change that is on trial, and its price
    may_transform: bool = True  # until a change has been undone
    regrouping: Regrouping | None = None  # with which the next round starts again

    @classmethod
    def of(cls, groups: Groups, may_split: bool = True) -> "Hamiltonian":
        """From chains that have been through initial adaptation."""
        assert groups.steps is not None
        step_sizes = groups.by_group(groups.steps).quantile(0.5, 1).clamp_max(1)
        return cls(replace(groups, steps=None), step_sizes, splits=MOST_SPLITS * may_split)

    def round(
        self, population: Population, left: int | None, density: Density, budget: Budget, generator: Generator
    ) -> Round:
        tuned = self
        if self.regrouping is not None:
            splits = self.splits - (len(self.regrouping.members) > len(self.step_sizes))
            tuned = Hamiltonian(*self.regrouping.applied(self.groups, self.step_sizes), self.length, splits)
        groups = tuned.groups
        if tuned.pool:
            groups = replace(groups, fit=fitted(Pool(*tuned.pool), groups.fit, generator))
        steps = tuned.length.steps(tuned.step_sizes)
        most = max(min(MOST_DRAWS, ROUND_ELEMENTS // groups.x.numel()) * bool(density.coordinates.transform), DRAWS)
        count = min(max(ROUND_STEPS // steps, FEWEST_DRAWS), CLOSER_DRAWS if tuned._needs_closer_fits else most)
        count = count if left is None else max(min(max(count, (budget.warmup_steps or 0) // 16), left), 2)
        groups, sizes, draws = drawn(groups, tuned.step_sizes, steps, count, density, generator)
        last = draws.statistics()
        method, repaid = tuned._retuned(groups, sizes, draws, last, steps, generator)
        repaid |= method._needs_closer_fits

        # Where jumps fail in a tail, each chain must run for long to come back from it, however many there are.
        costly = last.acceptance < WORKING or (last.least_acceptance < WORKING and budget.row_work > COSTLY_WORK)
        log_evidence = last.log_masses.logsumexp(0)
        population = replace(
            _weighted(
                population, groups, GradientPoints(*(f.flatten(0, 2) for f in draws[:3])), last.log_masses, generator
            ),
            hmc=HMCSettings(sizes, method.length.steps(sizes), float(log_evidence), costly),
            uncovered=0.0,  # that was of another mixture, and burn-in measures it for this one
        )
        metrics = {
            "jump_acceptance": last.acceptance,
            "step": float(sizes.min()),
            "leaps": steps,
            "divergent_share": float(last.log_masses.softmax(0) @ last.divergent),
        }
        return Round(method, population, repaid, last.acceptance, log_evidence, metrics, count)

    def transformed(self, last: Round, density: Density, budget: Budget, generator: Generator) -> Round | None:
        population, before, pool = last.population, density.coordinates.transform, Pool(*self.pool)
        assert self.last is not None and population.mixture is not None
        cheap = self.length.steps(self.step_sizes) <= CHEAP and self.last.correlation < SLOW
        needless = last.acceptance >= GOOD_ACCEPTANCE or (cheap and not before) or not self.may_transform
        if self.earlier is not None and self.price > WORSE * self.earlier[1]:
            after, ratio, method = self.earlier[0], 1.0, replace(self, earlier=None, may_transform=False)
        elif needless or (better := better_transform(pool, self.groups.fit, density, generator)) is None:
            return None
        else:
            # Chains that have not mixed understate the price.
            earlier = (before, self.price) if self.last.correlation < MIXING else None
            (after, ratio), method = better, replace(self, earlier=earlier)
        pool, (x, change) = pool.under(before, after), carried(self.groups.x, before, after)
        points = GradientPoints(
            x, self.groups.log_p + change, carried_gradients(x, self.groups.gradient, before, after)
        )
        groups = replace(self.groups.moved(points), fit=fitted(pool, self.groups.fit, generator))
        population = _weighted(population, groups, points, self.last.log_masses, generator)
        statistics = replace(self.last, levels=self.last.levels + groups.by_group(change).mean(1))
        return last._replace(
            method=replace(
                method, groups=groups, last=statistics, pool=list(pool), length=self.length.shortened(ratio)
            ),
            population=replace(population, coordinates=replace(population.coordinates, transform=after)),
        )

    def patience(self, acceptance: float) -> int:
        return 1  # trajectories reach what the fit misses, whatever becomes of the jumps

    def finalised(self, population: Population, density: Density, budget: Budget, generator: Generator) -> Population:
        """Go back to the slice step, which is cheaper, if the Gaussians alone are enough. If jumps fail, anneal."""
        last, fit, hmc = self.last, population.mixture, population.hmc
        assert last is not None and fit is not None and hmc is not None
        enough = last.acceptance >= GOOD_ACCEPTANCE and last.least_acceptance >= WORKING
        if enough and budget.affords_covariances(MOST_WORK) and not budget.sampler.gradients:
            df = torch.full_like(fit.weights, budget.max_df) if budget.sampler.family == "student" else None
            return replace(population, mixture=Mixture.from_fields(fit.weights, fit.means, fit.factors, df), hmc=None)
        population, cut_off = replace(population, autocorrelation=last.autocorrelation), self._others_may_hold_mass
        if last.acceptance >= WORKING:
            return population
        for_evidence = density.target.no_evidence is None and last.acceptance < BRIDGEABLE
        wanted = (cut_off or for_evidence) and not (self.stuck or budget.near_cap)
        found = wanted and tuned_annealing(self.groups, hmc.step_sizes, hmc.leapfrog_steps, cut_off, density, generator)
        if not found:
            return population.noting(Doubt.MASSES_UNCHECKED(modes=len(fit))) if cut_off else population
        annealing, log_masses = found
        hmc = replace(hmc, annealing=annealing, log_evidence=float(log_masses.logsumexp(0)))
        return _weighted(replace(population, hmc=hmc), self.groups, self.groups.points, log_masses, generator)

    @property
    def stuck(self) -> bool:
        return self.last is not None and self.last.correlation > STUCK

    @property
    def _needs_closer_fits(self) -> bool:
        """Whether jumps between modes fail while the fits rest on few draws. More cost far less than annealing does."""
        if self.last is None or self.rounds < 2 or len(self.step_sizes) == 1 or self.last.correlation > MIXING:
            return False
        room = min(CLOSER_ROUNDS * CLOSER_DRAWS, POOL_ELEMENTS // self.groups.x.numel())
        return self.last.acceptance < POOR_ACCEPTANCE and self.pool[0].shape[2] < room and self._others_may_hold_mass

    @property
    def _others_may_hold_mass(self) -> bool:
        assert self.last is not None
        best, log_masses = self.last.log_masses.argmax(), self.last.log_masses
        others = self.last.most_log_masses.index_fill(0, best, -torch.inf).logsumexp(0)
        return bool((others - log_masses[best]).sigmoid() > LARGE_LACK)

    def _retuned(
        self, groups: Groups, sizes: Tensor, draws: HMCDraws, last: Statistics, steps: int, generator: Generator
    ) -> tuple["Hamiltonian", bool]:
        """The settings for the next round, and whether it is worth making."""
        before = 0.0 if self.last is None else self.last.acceptance
        gain = max(last.acceptance - before, float((sizes / self.step_sizes).log().abs().max()) / 2)
        length, untried = self.length.after(steps, sizes, last)
        drift = 0.0 if self.last is None else float((last.levels - self.last.levels).abs().max())
        drifting = drift > log_density_sd(groups.fit.dim)
        change = regrouping(groups, draws, may_split=last.correlation > SLOW and self.rounds > 0 and self.splits > 0)
        stationary = draws.x.shape[2] + (0 if drifting else self.stationary)
        brief = stationary < WINDOW * autocorrelation_time(min(last.autocorrelation, SLOWEST))
        repaid = self.rounds < 2 or gain >= BETTER or untried or drifting or brief or change is not None
        if self.rounds == 0:  # its metric was not yet fitted to draws
            length = replace(length, turn=self.length.turn)
        pool = [draws.x, draws.gradient, draws.log_p]
        if self.rounds > 1 and not drifting:  # or the earlier draws still show where the chains came from
            recent = max(POOL_ELEMENTS // groups.x.numel(), draws.x.shape[2])
            pool = [torch.cat(pair, 2)[:, :, -recent:] for pair in zip(self.pool, pool, strict=True)]
        # One chain that sticks in a tail would spoil the fit, and then the run.
        if change is None:
            groups = groups.without((draws.accepted.sum(2) < draws.accepted.shape[2] / 5).flatten(), generator)
        return replace(
            self, groups=groups, step_sizes=sizes, length=length, rounds=self.rounds + 1, pool=pool, last=last,
            price=price(steps, last.correlation), regrouping=change, stationary=stationary,
        ), repaid  # fmt: skip


def _weighted(
    population: Population, groups: Groups, points: GradientPoints, log_masses: Tensor, generator: Generator
) -> Population:
    """The groups' Gaussians, and their points resampled, in proportion to these masses."""
    masses, count = log_masses.softmax(0), len(points.x)
    rows = resample(masses.log().repeat_interleave(count // len(masses)), count, generator)
    mixture = groups.fit.reweighted(masses.clamp_min(LEAST_WEIGHT))
    return replace(population, x=points.x[rows], log_p=points.log_p[rows], mixture=mixture)
