"""The distinct modes: a map of them made before the draws are counted, and their shares of the draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..mixtures.em import fit_em
from ..mixtures.mixture import Mixture
from ..mixtures.moments import Fit
from ..mixtures.size import choose
from ..mixtures.starts import overall
from ..support.trees import portable
from ..symmetry.copies import Copies
from .running import RunningStatistics


@portable
@dataclass(frozen=True)
class Mode:
    """One mode of the posterior, in the user's coordinates."""

    mass: float  # its share of the draws
    mass_error: float  # the Monte Carlo standard error of that
    location: Tensor  # [dim] the mean of its draws
    spread: Tensor  # [dim] their standard deviation
    copies: int = 1  # the modes that it stands for; their mass is in its own


@portable
@dataclass(frozen=True)
class ModeMap:
    """Labels each point with its mode, by a mixture and the mode of each component."""

    mixture: Mixture
    modes: Tensor  # [K] the mode of each component
    copies: Copies | None = None  # of those modes, if the mixture covers one fundamental domain of a symmetry

    @property
    def count(self) -> int:
        return int(self.modes.max()) + 1

    def label(self, z: Tensor) -> Tensor:
        """The mode of each of ``[..., dim]`` points."""
        if self.count == 1:
            return self.modes.new_zeros(z.shape[:-1])
        return self.modes[self.mixture.assign(z.flatten(0, -2))].view(z.shape[:-1])


def fit_to_draws(draws: Tensor, generator: Generator) -> Mixture:
    """A mixture for ``[draws, chains, dim]``, for samplers whose own mixture need not resemble the target."""
    train, held_out = draws[:, ::2].flatten(0, 1), draws[:, draws.shape[1] > 1 :: 2].flatten(0, 1)
    mixture = overall(train)
    fit = Fit(iterations=15, shrink=True)
    for _ in range(5):
        if len(train) < 20 * len(mixture) * (mixture.dim + 1):
            break
        mixture, gain = choose(
            mixture, train, None, held_out, lambda x, start: fit_em(x, start, fit), len(mixture) + 3, generator
        )
        if gain < 0.05:
            break
    return mixture


def measure(running: RunningStatistics, wrap: Callable[[Tensor], Tensor]) -> tuple[list[Mode], list[int]]:
    """The modes that were visited, heaviest first, and their numbers in the mode map."""
    shares = running.visits.to(running.origin) / running.draws
    mass, chains = shares.mean(0), len(shares)
    # Chains are independent, so the spread of their shares needs no model of autocorrelation.
    error = shares.std(0) / math.sqrt(chains) if chains > 1 else torch.full_like(mass, torch.nan)
    mean, square = running.mode_sums / running.visits.sum(0).clamp_min(1)[:, None]
    location = wrap((running.mode_origins + mean)[:, :-1]).cpu()
    spread = (square - mean.square()).clamp_min(0).sqrt()[:, :-1].cpu()
    # A handful of draws in a long run has no location or spread to speak of, and is mostly the tip of a thin tail.
    listed = (running.visits.sum(0) >= 10) | (mass >= 1e-3)
    order = [index for index in mass.argsort(descending=True, stable=True).tolist() if listed[index]]
    return [Mode(float(mass[i]), float(error[i]), location[i], spread[i]) for i in order], order
