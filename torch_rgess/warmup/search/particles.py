"""Sequential Monte Carlo from a wide reference p₀ to the target, one temperature at a time."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ...kernels.exact import RegionalSlice
from ...mixtures.em import fit_em
from ...mixtures.mixture import Mixture
from ...mixtures.moments import Fit
from ...mixtures.size import floored, with_births
from ...support.graphs.arguments import Graphable
from ...support.randomness import resample
from ...support.trees import portable
from ...targets.density import Density
from ..budget import Budget
from ..moves import move

MAX_STEPS, LIGHT_STEPS = 150, 24  # past these, β goes straight to 1


@dataclass(frozen=True)
class Tilt(Graphable):
    """The tempered log-density, from the target's."""

    beta: Tensor  # [], so that one graph serves every temperature
    reference: Mixture

    def __call__(self, x: Tensor, log_p: Tensor) -> Tensor:
        return self.beta * log_p + (1 - self.beta) * self.reference.log_prob(x)


@portable
@dataclass(frozen=True)
class Particles:
    """Draws from p₀^(1-β) π^β."""

    reference: Mixture
    mixture: Mixture
    x: Tensor  # [draws, particles, dim]
    log_p: Tensor
    light: bool  # the maxima have explained the target, and this is a cross-check
    beta: float = 0.0
    steps: int = 0

    def cooled(self, density: Density, budget: Budget, generator: Generator) -> "Particles":
        """Raise β, refit to the reweighted draws, resample, and move."""
        x, log_p, size, light = self.x.flatten(0, 1), self.log_p.flatten(), self.x.shape[1], self.light
        log_ratio, room = log_p - self.reference.log_prob(x), 1 - self.beta
        last = budget.near_cap or self.steps >= (LIGHT_STEPS if light else MAX_STEPS * max(budget.exploration, 1))
        rise = room if last else _rise(log_ratio, room, 0.2 if light else 0.4)
        beta, log_weights = 1.0 if rise == room else self.beta + rise, rise * log_ratio
        tilt = Tilt(log_p.new_full((), beta), self.reference)

        # A component needs some points for each dimension, and is replaced once it has next to none.
        most = min(max(size // (8 * budget.dim + 16), 1), 4 if light else budget.max_components // 4)
        mixture = self.mixture.select(self.mixture.weights > 0.5 / size)
        if len(mixture) < most:
            log_need = tilt(x, log_p) - mixture.log_prob(x)
            births = min(most - len(mixture), len(mixture) + 1, int(log_need.isfinite().sum()))
            mixture = with_births(mixture, x, log_need, births, generator)
        weights, steps = log_weights.softmax(0) * len(x), 2 if light else 3
        fit = Fit(iterations=steps, weights=weights, shrink=True, max_df=budget.max_df, graphs=density.graphs)
        mixture, rows = fit_em(x, mixture, fit), resample(log_weights, size, generator)
        # Few tries, since a block lasts as long as its slowest particle and an unmoved one is no error.
        kernel = RegionalSlice(floored(mixture), tilt=tilt, max_tries=2 if light else 4)
        block = move(density, kernel, x[rows], log_p[rows], steps, generator, density.far)
        return replace(self, mixture=mixture, x=block.x, log_p=block.log_p, beta=beta, steps=self.steps + 1)


def _rise(log_ratio: Tensor, room: float, share: float) -> float:
    """The largest rise in β that keeps ``share`` of the finite particles' effective number."""
    finite = log_ratio.isfinite()
    log_ratio = log_ratio.masked_fill(~finite, -torch.inf)
    log_ratio = log_ratio - log_ratio.max()
    rise, tiny = room, torch.finfo(log_ratio.dtype).tiny
    # Three sweeps of 17 candidates, each finer than the last, cover 290 decades to within 15%.
    for spacing in (2.0**56, 2.0**3.5, 2.0**0.22):
        rises = (rise * spacing ** -torch.arange(17, dtype=log_ratio.dtype, device=log_ratio.device)).clamp_min(tiny)
        weights = (rises[:, None] * log_ratio).clamp_min(-40).exp() * finite
        too_far = (weights.sum(1).square() < share * finite.sum() * weights.square().sum(1)).sum()
        if not (least := float(rises.take(too_far - 1) * (too_far > 0))):
            return rise
        rise = least
    return rise / spacing
