"""Rounds of the exact kernel: slice steps and jumps, and a fit to the chains' draws."""

from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from ...findings import Doubt
from ...kernels.exact import RegionalSlice
from ...mixtures.em import fit_em
from ...mixtures.fitters import FITTERS
from ...mixtures.mixture import Mixture
from ...mixtures.moments import Fit
from ...mixtures.size import Choice, choose, floored
from ...support.randomness import permutation, resample
from ...support.sums import sum_by
from ...support.trees import portable
from ...targets.density import Density
from ...transforms.transform import carried
from ..budget import Budget
from ..moves import move
from ..population import Population
from ..undercoverage import RECENT, Undercoverage
from ..weigh import RELIABLE, Weighed, log_mean, modes_of, weigh
from .bent import bent
from .method import FAIR_ACCEPTANCE, GOOD_ACCEPTANCE, Method, Round

# In the held-out log-likelihood of a point: what is worth a few percent of speed; and what shows chains still moving.
SMALL_GAIN, UNSETTLED_GAIN = 0.02, 0.15
FIT_WORK = 2**23  # fresh points · components · dim, for one step of a fit
LEAST_EACH = 2  # points for each component and dimension. With fewer, a refit loses what the search knew
FLATTENING = 0.75  # chains go as mass to the power ¼: a mode that seems 10,000 times lighter gets a tenth as many
MOST_FLATTENED, BETTER = 5, 1.2  # such rounds; and the factor by which each must raise the weights' efficiency
MOST_MOVED = 0.25  # of the chains, into under-covered regions


@portable
@dataclass(frozen=True)
class SliceSteps(Method):
    efficiencies: list[float] = field(default_factory=list)  # of the importance weights, before the chains were placed
    rounds: int = 0  # since they were placed by mass
    pool: list[Tensor] = field(default_factory=list)  # the last round's draws and their log-densities
    acceptance: float = 1.0  # of its jumps
    gain: float = 0.0  # of its refit
    work: float = 0.0  # operations in one step of each refit so far
    undercovered: bool = False  # the walks have found mass that the chains lacked

    def round(
        self, population: Population, left: int | None, density: Density, budget: Budget, generator: Generator
    ) -> Round:
        """Chains are placed by the modes' masses once those are reliable. Until then each mode gets some of its own.

        Resampling by poor weights would empty real modes, which would then never get the better fit that they need.
        """
        assert population.mixture is not None
        if self.rounds:
            return self._moved(population, left, density, budget, generator)
        weighed = weigh(density, population.mixture, budget, generator)
        if weighed is None:
            rows = torch.arange(budget.population, device=population.x.device) % len(population.x)
            x, mixture = density.coordinates.into_domain(population.x[rows]), floored(population.mixture)
            placed = replace(population, x=x, log_p=population.log_p[rows], mixture=mixture)
            return self._moved(placed, left, density, budget, generator)._replace(anchors=population.mixture)
        past = self.efficiencies
        stalled = len(past) >= MOST_FLATTENED or (len(past) > 1 and weighed.efficiency < BETTER * past[-1])
        reliable = weighed.efficiency > RELIABLE or stalled or budget.near_cap
        if reliable or (modes := modes_of(weighed.mixture, density)).max() == 0:
            rows = resample(weighed.log_weights, budget.population, generator)
            placed = replace(population, x=weighed.x[rows], log_p=weighed.log_p[rows], mixture=floored(weighed.mixture))
            last = self._moved(placed, left, density, budget, generator)._replace(anchors=weighed.mixture)
        else:
            population = _flattened(population, weighed, modes, density, budget, generator)
            method = replace(self, efficiencies=[*past, weighed.efficiency])
            last = Round(method, population, True, 0.0, weighed.log_evidence, {})
        return last._replace(metrics={**last.metrics, "importance_efficiency": weighed.efficiency})

    def _moved(
        self, population: Population, left: int | None, density: Density, budget: Budget, generator: Generator
    ) -> Round:
        assert population.mixture is not None
        mixture = population.mixture.replace(df=None) if budget.sampler.family == "gaussian" else population.mixture
        draws = self._length(len(mixture), left, budget)
        block = move(density, RegionalSlice(mixture, max_tries=12), population.x, population.log_p, draws, generator)
        assert block.offers is not None
        acceptance, rejections = (float(each.double().mean()) for each in (block.jumped, block.rejections))
        # The first draws still show where the chains were put, or the last mixture's faults.
        fresh = [values[draws // 3 :][:: max(draws // 48, 1)] for values in (block.x, block.log_p)]
        fitted, gain = self._refitted(mixture, fresh, acceptance, density, budget, generator)
        work = self.work + block.log_p.numel() * len(fitted) * budget.dim**2
        method = replace(self, rounds=self.rounds + 1, pool=fresh, acceptance=acceptance, gain=gain, work=work)
        population = replace(population, x=block.x[-1], log_p=block.log_p[-1], mixture=method._heavier(fitted))
        recent = block.x[-RECENT:].flatten(0, 1), block.log_p[-RECENT:].flatten()
        log_evidence = log_mean(block.offers.log_r)
        return Round(
            method, population, gain >= SMALL_GAIN * (1 + (acceptance > GOOD_ACCEPTANCE)), acceptance, log_evidence,
            {"jump_acceptance": acceptance, "rejections_per_draw": rejections}, draws,
            recent=recent if log_evidence.isfinite() else None,
        )  # fmt: skip

    def transformed(self, last: Round, density: Density, budget: Budget, generator: Generator) -> Round | None:
        if not self.pool:
            return None
        x, log_p = self.pool
        train, held_out = (x[:, chains].transpose(0, 1).flatten(0, 1) for chains in _split(x))
        if (population := bent(last, train, held_out, budget, generator)) is None:
            return None
        x = carried(x, density.coordinates.transform, population.coordinates.transform)[0]
        return last._replace(method=replace(self, pool=[x, log_p], undercovered=False), population=population)

    def finalised(self, population: Population, density: Density, budget: Budget, generator: Generator) -> Population:
        unsettled = budget.warmup_steps is None and self.gain > UNSETTLED_GAIN and not budget.near_cap
        return population.noting(Doubt.UNSETTLED()) if unsettled else population

    def covering(
        self, regions: Undercoverage, lacking: float, population: Population, generator: Generator
    ) -> tuple[Method, Population]:
        """Move chains into the regions. Left empty, those would lose their components to the next refit."""
        assert population.mixture is not None
        method = replace(self, undercovered=self.undercovered or lacking > 0)
        x, log_p, count = population.x, population.log_p, round(min(lacking, MOST_MOVED) * len(population.x))
        if count > 0 and regions.shares is not None:
            points, values, shares = regions.deep_draws()
            rows, sources = permutation(len(x), generator)[:count], resample(shares.log(), count, generator)
            x, log_p = x.index_copy(0, rows, points[sources]), log_p.index_copy(0, rows, values[sources])
        return method, replace(population, x=x, log_p=log_p, mixture=method._heavier(population.mixture))

    def _max_df(self, dim: int) -> float:
        """A poor fit, or one that missed mass, misses more that no walk found. Heavy tails bound the weights there."""
        return dim + 4.0 if self.undercovered or self.acceptance < FAIR_ACCEPTANCE else torch.inf

    def _heavier(self, mixture: Mixture) -> Mixture:
        limit = self._max_df(mixture.dim)
        return mixture if mixture.df is None or limit == torch.inf else mixture.replace(df=mixture.df.clamp_max(limit))

    def _length(self, components: int, left: int | None, budget: Budget) -> int:
        """The draws of each chain. A covariance that is fitted to n is about d²/4n from the truth in KL."""
        size, wanted = components * budget.dim**2, 3 * budget.dim**2
        if self.acceptance < FAIR_ACCEPTANCE:
            wanted = max(
                wanted, min(round(4 * size / max(self.acceptance, 0.1)), FIT_WORK // (components * budget.dim))
            )
        draws = min(max(wanted // budget.population, 6), 48)
        return draws if left is None else max(min(max(draws, (budget.warmup_steps or 0) // 24), left), 1)

    def _refitted(
        self,
        mixture: Mixture,
        fresh: list[Tensor],
        acceptance: float,
        density: Density,
        budget: Budget,
        generator: Generator,
    ) -> Choice:
        """Refit on three quarters of the chains, and keep what the other quarter likes best."""
        x, log_p = [torch.cat(pair) for pair in zip(self.pool, fresh, strict=True)] if self.pool else fresh
        (train, held_out), max_df = _split(x), min(self._max_df(budget.dim), budget.max_df)
        if len(x) * len(train) < LEAST_EACH * budget.dim * len(mixture):
            return Choice(mixture, 0.0)
        fit = Fit(iterations=10, tolerance=2e-3, shrink=True, max_df=max_df, step=self.rounds, graphs=density.graphs)
        room = (budget.sampler.components or budget.max_components) - len(mixture)
        return choose(
            mixture,
            x[:, train].flatten(0, 1),
            log_p[:, train].flatten(),
            fresh[0][:, held_out].flatten(0, 1),
            lambda points, start: FITTERS[budget.sampler.fitter](points, start, fit),
            min(max(len(mixture) // 2, 3), room) if acceptance < GOOD_ACCEPTANCE else 0,
            generator,
        )


def _split(x: Tensor) -> tuple[Tensor, ...]:
    """The chains to fit to, and those to hold out: whole runs, since neighbours may be copies of one draw."""
    order = (torch.arange(x.shape[1], device=x.device) // 16 % 4 == 3).argsort(stable=True)
    return order.tensor_split([3 * len(order) // 4])


def _flattened(
    population: Population, weighed: Weighed, modes: Tensor, density: Density, budget: Budget, generator: Generator
) -> Population:
    """Refit to chains that are placed by flattened masses, and do not jump."""
    mixture = weighed.mixture
    labels = modes[mixture.assign(weighed.x)]
    mass = sum_by(labels, weighed.log_weights.softmax(0), len(modes)).clamp_min(1e-300)
    rows = resample(weighed.log_weights - FLATTENING * mass.log()[labels], budget.population, generator)
    flattened = mixture.reweighted(mixture.weights * sum_by(modes, mixture.weights)[modes] ** -FLATTENING)
    kernel = RegionalSlice(floored(flattened), jumps=False, max_tries=8)
    block = move(density, kernel, weighed.x[rows], weighed.log_p[rows], 8, generator, density.far)
    mixture = fit_em(block.x[2:].flatten(0, 1), flattened, Fit(iterations=5, shrink=True, max_df=budget.max_df))
    return replace(population, x=block.x[-1], log_p=block.log_p[-1], mixture=mixture)
