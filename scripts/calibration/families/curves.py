"""Curve fits with known noise. Each curve is linear in its amplitudes, and has up to three other parameters."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...backends import backend
from .case import Case, log_uniform, one_hot
from .separable import Basis, Regression

BINS = 25  # of the first parameter's range, whose masses tell the modes apart


def exponentials(rng: np.random.Generator) -> Case:
    """One to three decays, perhaps on a constant. Each rate has its own upper bound, so not every order may fit."""
    count, offset, t = int(rng.integers(1, 4)), int(rng.integers(2)), np.linspace(0, 1, int(rng.integers(20, 41)))
    rates = rng.uniform(0.7, 2) * np.cumprod(np.r_[1, rng.uniform(2.5, 5, count - 1)])

    def basis(xp: SimpleNamespace) -> Callable:
        times, links = xp.array(t), xp.array(np.eye(count, count + offset))
        return lambda rate: xp.exp(-(rate @ links)[..., None] * times)

    box = np.c_[np.zeros(count), rates * log_uniform(rng, 3, 100, count)]
    return _fit(rng, basis, rates, box, rng.uniform(0.3, 2, count + offset), log_uniform(rng, 1e-3, 3e-2))


def rationals(rng: np.random.Generator) -> Case:
    """A polynomial over another, each of degree 1 to 3. Much of the box puts a pole among the data."""
    above, below = map(int, rng.integers(1, 4, 2))
    t = np.sort(rng.uniform(rng.choice([-1, 0]), 1, int(rng.integers(20, 41))))
    pole = complex(rng.uniform(t[0], 1), rng.uniform(0.3, 1))
    poles = [pole, pole.conjugate()] * (below > 1) + [t[0] - rng.uniform(0.2, 1)] * (below % 2)
    denominator = np.polynomial.polynomial.polyfromroots(poles).real
    truth = denominator[1:] / denominator[0]

    def basis(xp: SimpleNamespace) -> Callable:
        upper, lower = (xp.array(t ** powers[:, None]) for powers in (np.arange(above + 1), np.arange(1, below + 1)))
        return lambda b: upper / (1 + b @ lower)[..., None, :]

    box = (1 + np.abs(truth))[:, None] * log_uniform(rng, 2, 20, (below, 2)) * [-1, 1]
    amplitudes = rng.choice([-1, 1], above + 1) * rng.uniform(0.3, 2, above + 1)
    return _fit(rng, basis, truth, box, amplitudes, log_uniform(rng, 3e-3, 3e-2))


def peaks(rng: np.random.Generator) -> Case:
    """One or two Gaussian or Lorentzian peaks of one width, on a polynomial background of degree 0 to 2."""
    count, terms, t = int(rng.integers(1, 3)), int(rng.integers(1, 4)), np.linspace(0, 1, int(rng.integers(50, 81)))
    lorentzian, truth = rng.random() < 0.5, np.r_[rng.uniform(0.1, 0.9, count), log_uniform(rng, 0.015, 0.08)]

    def basis(xp: SimpleNamespace) -> Callable:
        times, background = xp.array(t), xp.array((2 * t - 1) ** np.arange(terms)[:, None])

        def columns(shape: Any) -> Any:
            squares = ((times - shape[..., :-1, None]) / shape[..., -1:, None]) ** 2
            lines = 1 / (1 + squares) if lorentzian else xp.exp(squares / -2)
            return xp.concatenate([lines, background + 0 * shape[..., :1, None]], -2)

        return columns

    box = np.array([[0, 1]] * count + [[0.005, log_uniform(rng, 0.3, 3)]])
    amplitudes = np.r_[rng.uniform(0.3, 2, count), rng.normal(size=terms) / 2]
    return _fit(rng, basis, truth, box, amplitudes, log_uniform(rng, 0.01, 0.15))


def sinusoids(rng: np.random.Generator) -> Case:
    """One damped sinusoid or two steady ones, strong, in unevenly timed points, with up to 20 to 100 cycles."""
    damped, top, t = rng.random() < 0.5, rng.uniform(20, 100), np.sort(rng.random(int(rng.integers(30, 61))))
    truth = np.r_[rng.uniform(1, top), rng.uniform(0.5, 4) if damped else rng.uniform(1, top)]
    box = np.array([[0.5, top], [0, log_uniform(rng, 10, 100)] if damped else [0.5, top]])

    def basis(xp: SimpleNamespace) -> Callable:
        times, waves = xp.array(t), _waves(xp, t)
        return (lambda shape: waves(shape[..., :1]) * xp.exp(-shape[..., 1:, None] * times)) if damped else waves

    amplitudes = rng.choice([-1, 1], 4) * rng.uniform(0.3, 2, 4)
    grid = [round(4 * top), 64 if damped else round(4 * top)]
    return _fit(rng, basis, truth, box, amplitudes[: 2 if damped else 4], log_uniform(rng, 0.01, 0.3), grid)


def signals(rng: np.random.Generator) -> Case:
    """One or two sinusoids in 60 noisy, unevenly timed points, with up to 30 to 150 cycles; some are barely there.

    The amplitudes have normal priors, of twice the noise.
    """
    count, top, t = int(rng.integers(1, 3)), rng.uniform(30, 150), rng.uniform(-0.5, 0.5, 60)
    y = rng.normal(size=60)
    for _ in range(count):
        y += rng.uniform(0.7, 2) * np.sin(rng.uniform(1, top) * 2 * math.pi * t + rng.uniform(0, 7))
    box, grid = np.array([[1, top]] * count), [round(3 * top)] * count
    return _case(Regression(lambda xp: _waves(xp, t), y, 1.0, box, grid, np.full(2 * count, 2.0), None))


def _waves(xp: SimpleNamespace, t: np.ndarray) -> Callable:
    turns = xp.array(2 * math.pi * t)

    def columns(frequencies: Any) -> Any:
        angles = frequencies[..., None] * turns
        return xp.concatenate([xp.sin(angles), xp.cos(angles)], -2)

    return columns


def _fit(
    rng: np.random.Generator,
    basis: Basis,
    truth: np.ndarray,
    box: np.ndarray,
    amplitudes: np.ndarray,
    noise: float,
    grid: list[int] | None = None,
) -> Case:
    """Data in units of 0.1 to 100, with uniform priors on the amplitudes that reach 3 to 300 times their size."""
    unit, curve = log_uniform(rng, 0.1, 100), amplitudes @ basis(backend("numpy"))(truth)
    y = (unit * (curve + noise * rng.normal(size=len(curve)))).astype(np.float32).astype(float)
    reach = unit * np.maximum(np.abs(amplitudes), 1) * log_uniform(rng, 3, 300, len(amplitudes))
    grid = grid or [[1024, 128, 32][len(box) - 1]] * len(box)
    return _case(Regression(basis, y, unit * noise, box, grid, reach / 1.5, reach))


def _case(fit: Regression) -> Case:
    """The coordinates are the nonlinear parameters and then the amplitudes."""
    limits = [(None, None)] * len(fit.sds) if fit.reach is None else [(-each, each) for each in fit.reach.tolist()]
    edges = np.linspace(*fit.box[0], BINS + 1)[1:-1]
    bounds = [*map(tuple, fit.box.tolist()), *limits]
    return Case(fit.build, len(bounds), fit.reference, lambda x: one_hot(np.searchsorted(edges, x[:, 0]), BINS), bounds)
