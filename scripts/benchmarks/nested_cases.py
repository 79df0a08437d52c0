"""Likelihoods on the unit cube with known evidence, each for NumPy and for PyTorch."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch

from torch_rgess.problems import radial_velocity as rv

CHALLENGE_ACTIVITY = (3**0.5, 50.0, 0.5, 20.0)


class Case(NamedTuple):
    build: Callable[[Any], Callable]  # numpy or torch -> the log-likelihood of [..., dim]
    dim: int
    log_evidence: float
    periodic: list[int] | None = None


def egg_box(data: Path) -> Case:
    """Feroz, Hobson and Bridges (2009). The truth is by quadrature."""

    def build(xp: Any) -> Callable:
        return lambda u: (2 + xp.cos(5 * math.pi * u[..., 0]) * xp.cos(5 * math.pi * u[..., 1])) ** 5

    line = (np.arange(2000) + 0.5) / 2000
    return Case(build, 2, scipy.special.logsumexp(build(np)(np.stack(np.meshgrid(line, line), -1)), b=2000**-2))


def sensor_network(data: Path) -> Case:
    """Four sensors and two anchors in a plane (Tak, Meng and van Dyk 2018), with N(0, 10²) priors.

    The truth is by importance sampling, with each sensor drawn on a ring of one measured distance.
    """
    ranges = {(0, 3): 0.9266, (0, 4): 0.6103, (0, 5): 0.3631, (1, 2): 0.297, (1, 3): 0.8524, (2, 4): 0.2995}
    ranges[2, 5] = 0.5656
    pairs = [(a, b) for a in range(4) for b in range(a + 1, 6)]
    links = np.array([np.eye(6)[a] - np.eye(6)[b] for a, b in pairs])

    def build(xp: Any) -> Callable:
        sensors, fixed = xp.asarray(links[:, :4].copy()), xp.asarray(links[:, 4:] @ [[0.5, 0.3], [0.3, 0.7]])
        measured = xp.asarray(np.array([ranges.get(pair, 0.0) for pair in pairs]))
        quantile = scipy.special.ndtri if xp is np else torch.special.ndtri

        def log_likelihood(u: Any) -> Any:
            squares = ((sensors @ (10 * quantile(u)).reshape(*u.shape[:-1], 4, 2) + fixed) ** 2).sum(-1)
            heard = -squares / (2 * 0.3**2)
            fit = heard - (xp.sqrt(squares) - measured) ** 2 / (2 * 0.02**2)
            return xp.where(measured > 0, fit, xp.log(-xp.expm1(heard))).sum(-1)

        return log_likelihood

    return Case(build, 8, -33.105 - 4 * math.log(200 * math.pi))


def one_planet(data: Path) -> Case:
    """Data set 2 of the EPRV3 evidence challenge (Nelson et al. 2020); the truth is its best-converged entries'."""
    return _planet(data / "eprv3" / "rvs_0002.txt", 1.25, 10_000, -167.673)


def known_planet(data: Path) -> Case:
    """Data set 1 of the same, under its narrow prior on the period."""
    return _planet(data / "eprv3" / "rvs_0001.txt", 39.8107, 44.6684, -191.785)


def _planet(path: Path, shortest: float, longest: float, log10_evidence: float) -> Case:
    days, velocity, error = rv.read_velocities(path)
    arrays = days, velocity, *np.linalg.eigh(rv.noise_covariance(days, error, CHALLENGE_ACTIVITY))

    def build(xp: Any) -> Callable:
        t, y, variances, axes = map(xp.asarray, arrays)

        def log_likelihood(u: Any) -> Any:
            jitter, offset, period, amplitude, e, omega, phase = (u[..., i : i + 1] for i in range(7))
            e = 0.2 * xp.sqrt(-2 * xp.log1p(e * math.expm1(-12.5)))
            mean, omega = rv.TURN * (phase + t / (shortest * (longest / shortest) ** period)), rv.TURN * omega
            anomaly = mean + 0.85 * e * xp.sign(xp.sin(mean))
            for _ in range(4):
                anomaly = anomaly - (anomaly - e * xp.sin(anomaly) - mean) / (1 - e * xp.cos(anomaly))
            cos = xp.cos(anomaly)
            shape = ((1 - e**2) * xp.cos(omega) * cos - xp.sqrt(1 - e**2) * xp.sin(omega) * xp.sin(anomaly)) / (
                1 - e * cos
            )
            residuals = (y - (2000 * offset - 1000) - (1000**amplitude - 1) * shape) @ axes
            total = variances + (100**jitter - 1) ** 2
            return (residuals**2 / total + xp.log(rv.TURN * total)).sum(-1) / -2

        return log_likelihood

    return Case(build, 7, log10_evidence * math.log(10), [5, 6])


def gaussian_3(data: Path) -> Case:
    return _gaussian(3)


def gaussian_8(data: Path) -> Case:
    return _gaussian(8)


def _gaussian(dim: int) -> Case:
    """Correlated, with sds of 0.003 to 0.03."""
    sds = np.geomspace(10**-2.5, 10**-1.5, dim)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    top = -np.log(sds * math.sqrt(2 * math.pi)).sum()

    def build(xp: Any) -> Callable:
        whitener = xp.asarray(axes / sds)
        return lambda u: top - (((u - 0.4) @ whitener) ** 2).sum(-1) / 2

    return Case(build, dim, 0.0)


def log_gamma(data: Path) -> Case:
    """Four skewed modes in 10 dimensions (Beaujean and Caldwell 2013), each factor of scale 1/30."""

    def build(xp: Any) -> Callable:
        def skewed(t: Any) -> Any:
            return t - xp.exp(t) + math.log(30)

        def normal(t: Any) -> Any:
            return -(t**2) / 2 + math.log(30 / math.sqrt(2 * math.pi))

        def log_likelihood(u: Any) -> Any:
            left, right = 30 * u - 10, 30 * u - 20
            split = xp.logaddexp(skewed(left[..., 0]), skewed(right[..., 0]))
            split = split + xp.logaddexp(normal(left[..., 1]), normal(right[..., 1])) - math.log(4)
            return split + skewed(right[..., 2:6]).sum(-1) + normal(right[..., 6:]).sum(-1)

        return log_likelihood

    return Case(build, 10, 0.0)


CASES = {
    make.__name__: make
    for make in (egg_box, sensor_network, one_planet, gaussian_3, gaussian_8, log_gamma, known_planet)
}
