"""Sequential Monte Carlo from a wide reference p₀ to the target. It only proposes components; weighing comes after."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.exact import RegionalSlice
from ...mixtures.em import fit_em
from ...mixtures.mixture import Mixture
from ...mixtures.moments import Fit
from ...mixtures.size import floored, with_births
from ...mixtures.starts import overall
from ...support.graphs.arguments import Graphable
from ...support.randomness import resample
from ...support.ranks import ALONE
from ...support.trees import portable
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..symmetry.confining import brought_in
from ..symmetry.trial import UNEVEN
from ..weigh import RELIABLE, weigh
from .proposals import SLIGHT, Region
from .record import Record

MAX_STEPS, LIGHT_STEPS = 150, 24  # past these, β goes straight to 1


# Of the start. Later rounds begin further down the list, where the first may have been too thinly spread.
WIDTHS = (30.0, 10.0, 3.0, 1.0, 0.3)


@portable
@dataclass(frozen=True)
class Particles:
    """Draws from p₀^(1-β) π^β."""

    reference: Mixture
    mixture: Mixture
    x: Tensor  # [draws, particles, dim]
    log_p: Tensor
    beta: float
    light: bool  # the optimisations have explained the target, and this is a cross-check
    steps: int = 0


@portable
@dataclass(frozen=True)
class Temper(Stage):
    """A step is one temperature. Each rank tempers on its own, and counts as a witness of its own."""

    name, title = "temper", "tempering"

    record: Record
    particles: Particles

    @classmethod
    def begin(cls, context: Context, population: Population, record: Record) -> "Temper":
        region, rounds, light = Region.of(context, population), record.rounds(context), False
        scales = [region.limited(region.scale * width) for width in WIDTHS[rounds:]]
        if (candidates := record.candidates(context)) and (weighed := weigh(context, candidates[0])):
            found, light = weighed.mixture, weighed.efficiency > RELIABLE and rounds == 0
            covering = ((found.means - region.centre).abs() + 3 * found.factors.norm(dim=2))[
                found.weights > SLIGHT * found.weights.max()
            ]
            scales[0] = scales[0].maximum(covering.amax(0).minimum(region.reach))
        return cls(record, _scattered(context, region.centre, scales, (population.x, population.log_p), light))

    def best_guess(self, context: Context) -> Mixture | None:
        return self.record.best_guess(context)

    def step(self, context: Context, population: Population) -> Outcome:
        # The particles move freely and are folded after each step, so that one copy gets all of them.
        with context.density.target.unconfined():
            particles = _cooled(context, self.particles) if self.particles.beta < 1 else self.particles
        x, log_p = particles.x.flatten(0, 1), particles.log_p.flatten()
        finished = not context.group.total(particles.beta < 1)[0]
        x, uneven = brought_in(context, x, log_p)
        particles = replace(particles, x=x.view_as(particles.x))
        population = population.doubting(UNEVEN) if uneven else population
        metrics = {
            "inverse_temperature": particles.beta,
            "components": len(particles.mixture),
            "log_density": float(particles.log_p[-1].median()),
        }
        record = self.record
        if finished:
            record = replace(
                record, tempered=[*record.tempered, *context.group.gather(_components(context, particles))]
            )
        return Outcome(population, Temper(record, particles), finished, metrics)


def _scattered(
    context: Context, centre: Tensor, scales: list[Tensor], starts: tuple[Tensor, Tensor], light: bool
) -> Particles:
    """Particles from the first of ``scales`` of which enough falls inside the support, or else the starts."""
    size = 256 if light else context.population * context.group.size
    size = max(round(size * context.effort / context.group.size), 128)
    for scale in scales:
        reference = Mixture.from_fields(centre.new_ones(1), centre[None], scale.diag()[None])
        x = reference.sample(size, context.generator)
        log_p = context.density.explore(x)
        if log_p.isfinite().sum() >= size / 16:
            break
    else:
        rows = torch.arange(size, device=centre.device) % len(starts[0])
        x, log_p = starts[0][rows], starts[1][rows]
        reference = overall(x)
    mixture = reference.replace(df=centre.new_full((1,), 10.0))
    return Particles(reference, mixture, x[None], log_p[None], 0.0, light)


@dataclass(frozen=True)
class Tilt(Graphable):
    beta: Tensor  # [], so that one graph serves every temperature
    reference: Mixture

    def __call__(self, x: Tensor, log_p: Tensor) -> Tensor:
        return self.beta * log_p + (1 - self.beta) * self.reference.log_prob(x)


def _cooled(context: Context, particles: Particles) -> Particles:
    """Raise β, refit to the reweighted draws, resample, and move."""
    x, log_p, size = particles.x.flatten(0, 1), particles.log_p.flatten(), particles.x.shape[1]
    log_reference = particles.reference.log_prob(x)
    last = context.hurry or particles.steps >= (LIGHT_STEPS if particles.light else MAX_STEPS * max(context.effort, 1))
    rise = (
        1 - particles.beta
        if last
        else _rise(log_p - log_reference, 1 - particles.beta, 0.2 if particles.light else 0.4)
    )
    beta = 1.0 if rise == 1 - particles.beta else particles.beta + rise
    log_weights = rise * (log_p - log_reference)
    weights = log_weights.softmax(0) * len(x)
    tilt = Tilt(log_p.new_full((), beta), particles.reference)

    # A component needs some points for each dimension, and is replaced once it has next to none.
    most = min(max(size // (8 * context.dim + 16), 1), 4 if particles.light else context.max_components // 4)
    mixture = particles.mixture.select(particles.mixture.weights > 0.5 / size)
    if len(mixture) < most:
        log_need = tilt(x, log_p) - mixture.log_prob(x)
        births = min(most - len(mixture), len(mixture) + 1, int(log_need.isfinite().sum()))
        mixture = with_births(mixture, x, log_need, births, context.generator, ALONE)
    fit = Fit(iterations=2 if particles.light else 3, weights=weights, shrink=True, max_df=context.max_df)
    mixture = fit_em(x, mixture, replace(fit, graphs=context.graphs))

    rows = resample(log_weights, size, context.generator)
    # Few tries, since a block lasts as long as its slowest particle and an unmoved one is no error.
    kernel = RegionalSlice(floored(mixture), tilt=tilt, max_tries=2 if particles.light else 4)
    block = context.move(kernel, x[rows], log_p[rows], 2 if particles.light else 3, context.density.far)
    return replace(particles, mixture=mixture, x=block.x, log_p=block.log_p, beta=beta, steps=particles.steps + 1)


def _components(context: Context, particles: Particles) -> Mixture:
    """The mixture at β = 1."""
    mixture = fit_em(
        particles.x.flatten(0, 1),
        particles.mixture,
        Fit(iterations=5, shrink=True, max_df=context.max_df, graphs=context.graphs),
    )
    return mixture.select(mixture.weights > 1e-6)


def _rise(log_ratio: Tensor, room: float, share: float) -> float:
    """The largest rise in β that keeps ``share`` of the finite particles' effective number."""
    log_ratio = log_ratio[log_ratio.isfinite()]
    log_ratio = log_ratio - log_ratio.max()
    rise, tiny = room, torch.finfo(log_ratio.dtype).tiny
    # Three sweeps of 17 candidates, each finer than the last, cover 290 decades to within 15%.
    for spacing in (2.0**56, 2.0**3.5, 2.0**0.22):
        rises = (rise * spacing ** -torch.arange(17, dtype=log_ratio.dtype, device=log_ratio.device)).clamp_min(tiny)
        weights = (rises[:, None] * log_ratio).clamp_min(-40).exp()
        too_far = int((weights.sum(1).square() < share * len(log_ratio) * weights.square().sum(1)).sum())
        if too_far == 0:
            return rise
        rise = float(rises[too_far - 1])
    return rise / spacing
