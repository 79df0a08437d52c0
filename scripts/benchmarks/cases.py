"""The benchmark's targets: one formula for NumPy, JAX and PyTorch, on unconstrained coordinates, with the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special

from torch_rgess import problems

from ..backends import backend

NAMES = ("four_modes", "litters", "logistic", "covtype", "eight_schools", "gaussian_100d", "galaxies")


@dataclass
class Case:
    build: Callable[[SimpleNamespace], Callable]  # a backend -> log-density of [..., dim]
    start_mean: np.ndarray  # every sampler starts from this normal
    start_sd: np.ndarray
    mean: np.ndarray | None = None  # of the first coordinates
    sd: np.ndarray | None = None
    modes: int = 1  # all of equal mass
    label: Callable[[np.ndarray], np.ndarray] | None = None

    def starts(self, count: int, seed: int) -> np.ndarray:
        return self.start_mean + self.start_sd * np.random.default_rng(seed).normal(size=(count, len(self.start_sd)))

    def judge(self, x: np.ndarray) -> tuple[float, bool]:
        """The error, as total variation between mode masses or else in sds of the means, and whether it is right."""
        if self.label is not None:
            shares = np.bincount(self.label(x), minlength=self.modes) / len(x)
            error = np.abs(shares - 1 / self.modes).sum() / 2
            return float(error), bool(error < 0.15 and shares.min() > 0.3 / self.modes)
        assert self.mean is not None
        x = x[:, : len(self.mean)].astype(np.float64)
        error = np.abs((x.mean(0) - self.mean) / self.sd).max()
        return float(error), bool(error < 0.25 and np.abs(np.log(x.std(0) / self.sd)).max() < 0.25)


def four_modes(data: Path) -> Case:
    means = np.array(problems.FOUR_MEANS)

    def build(xp: SimpleNamespace) -> Callable:
        first, second = xp.array(means[:, 0]), xp.array(means[:, 1])
        return lambda x: xp.logsumexp(((x[..., :1] - first) ** 2 + (x[..., 1:] - second) ** 2) / -20, -1)

    def label(x: np.ndarray) -> np.ndarray:
        return ((x[:, None] - means) ** 2).sum(2).argmin(1)

    return Case(build, np.full(2, 5.0), np.full(2, 5**0.5), modes=4, label=label)


def litters(data: Path) -> Case:
    def build(xp: SimpleNamespace) -> Callable:
        size, dead, count = map(xp.array, np.array(problems.LITTER_CELLS, dtype=float).T)

        def log_prob(t: Any) -> Any:
            up, down = xp.logsigmoid(t), xp.logsigmoid(-t)
            first = up[..., :1] + dead * t[..., 1:2] + size * down[..., 1:2]
            second = down[..., :1] + dead * t[..., 2:] + size * down[..., 2:]
            return xp.logaddexp(first, second) @ count + (up + down).sum(-1)

        return log_prob

    return Case(build, np.zeros(3), np.full(3, 5**0.5), modes=2, label=lambda x: (x[:, 1] > x[:, 2]).astype(int))


def covtype(data: Path) -> Case:
    return _logistic(problems.covtype_split(data / "covtype.data.gz")[0])


def logistic(data: Path, rows: int = 3000) -> Case:
    """Ten coefficients of simulated predictors, each two of which have a correlation of a half."""
    rng = np.random.default_rng(0)
    predictors = (rng.normal(size=(rows, 10)) + rng.normal(size=(rows, 1))) / 2**0.5
    chances = scipy.special.expit(predictors @ rng.normal(0, 0.5, 10))
    return _logistic(predictors * np.where(rng.random(rows) < chances, 1, -1)[:, None])


def _logistic(train: np.ndarray) -> Case:
    """A regression under a flat prior. Each row of predictors is multiplied by its outcome, 1 or -1."""
    dim = train.shape[1]

    def build(xp: SimpleNamespace) -> Callable:
        design = xp.array(train.T.copy())
        return lambda beta: xp.logsigmoid(beta @ design).sum(-1)

    # The truth by importance sampling from the Laplace approximation.
    best = problems.maximum_likelihood(train)
    miss = scipy.special.expit(-train @ best)
    factor = np.linalg.cholesky(np.linalg.inv((train.T * miss * (1 - miss)) @ train))
    noise = np.random.default_rng(0).normal(size=(min(40_000, 6 * 10**8 // len(train)), dim))
    draws, log_prob = best + noise @ factor.T, build(backend("numpy"))
    log_weights = np.concatenate([log_prob(rows) for rows in np.array_split(draws, 400)]) + (noise**2).sum(1) / 2
    return Case(build, np.zeros(dim), np.full(dim, 5**0.5), *_moments(draws, scipy.special.softmax(log_weights)))


def eight_schools(data: Path) -> Case:
    """Non-centred, as (μ, log τ, effects); the data are Rubin's (1981)."""
    y, sigma = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def build(xp: SimpleNamespace) -> Callable:
        observed, noise = xp.array(y), xp.array(sigma)

        def log_prob(x: Any) -> Any:
            mu, log_tau, effects = x[..., 0], x[..., 1], x[..., 2:]
            tau = xp.exp(log_tau)
            residuals = (observed - mu[..., None] - tau[..., None] * effects) / noise
            return log_tau - xp.log1p(tau**2 / 25) - mu**2 / 50 - (effects**2 + residuals**2).sum(-1) / 2

        return log_prob

    # The truth by quadrature, with the effects integrated out.
    grid = np.stack(np.meshgrid(np.linspace(-20, 30, 200), np.linspace(-14, 6, 400)), -1).reshape(-1, 2)
    mu, tau = grid[:, :1], np.exp(grid[:, 1:])
    variance = sigma**2 + tau**2
    log_p = (np.log(tau / (25 + tau**2)) - mu**2 / 50)[:, 0] - ((y - mu) ** 2 / variance + np.log(variance)).sum(1) / 2
    return Case(build, np.zeros(10), np.full(10, 2.0), *_moments(grid, scipy.special.softmax(log_p)))


def gaussian_100d(data: Path) -> Case:
    """Standard deviations from 0.1 to 10, on random axes."""
    axes, sds = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0], np.logspace(-1, 1, 100)

    def build(xp: SimpleNamespace) -> Callable:
        whiten = xp.array(axes / sds)
        return lambda x: ((x @ whiten) ** 2).sum(-1) / -2

    return Case(build, np.zeros(100), np.full(100, 3.0), np.zeros(100), np.linalg.norm(axes * sds, axis=1))


def galaxies(data: Path) -> Case:
    """Three exchangeable normals, as (logits, means, log sds): each order of the means holds a sixth."""
    velocities = np.loadtxt(data / "galaxies.csv", skiprows=1) / 1000

    def build(xp: SimpleNamespace) -> Callable:
        y = xp.array(velocities)

        def log_prob(t: Any) -> Any:
            logits, mean, log_sd = t[..., :3], t[..., 3:6], t[..., 6:]
            z = (y - mean[..., None]) * xp.exp(-log_sd)[..., None]
            likelihood = xp.logsumexp((logits - log_sd)[..., None] - z**2 / 2, -2).sum(-1)
            prior = (logits**2 + ((mean - 20) / 10) ** 2 + log_sd**2).sum(-1) / -2
            return likelihood - len(y) * xp.logsumexp(logits, -1) + prior

        return log_prob

    def label(x: np.ndarray) -> np.ndarray:
        order = x[:, 3:6].argsort(1)
        return 2 * order[:, 0] + (order[:, 1] > order[:, 2])

    return Case(build, np.repeat([0.0, 20, 0], 3), np.repeat([1.0, 10, 1], 3), modes=6, label=label)


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)
