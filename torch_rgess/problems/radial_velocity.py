"""Planets in a star's radial velocities, under the priors of the EPRV3 evidence challenge (Nelson et al. 2020).

Times are in days and velocities in m/s. The priors are normalised, so the evidence compares numbers of planets.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.files import read_data
from ..errors import InputError, check_amount, check_count
from .base import Problem

# Simulated: planets of 17.3 and 61 days, of 4 and 2.5 m/s and eccentricity 0.25 and 0.1, with a jitter of 1 m/s.
SIMULATED_STAR = Path(__file__).with_name("star.csv")
COLUMNS = ("time", "velocity", "error")
TURN = 2 * math.pi
# The jitter and each amplitude have the density 1/(1 + value) up to these; the offset is even within ± the last.
MAX_JITTER, MAX_AMPLITUDE, MAX_OFFSET = 99.0, 999.0, 1000.0
ECCENTRICITY_SCALE = 0.2  # of a Rayleigh distribution
KEPLER_STEPS = 4  # of Newton's method, which then errs by under 1e-5 up to an eccentricity of 0.9
ORBIT = ("log_period", "amplitude", "eccentricity", "periastron", "longitude")


def planets(
    data: str | Path | None = None,
    count: int = 1,
    shortest: float = 1.25,
    longest: float = 1e4,
    activity: Sequence[float] | None = None,
    decimal: str | None = None,
    **like: Any,
) -> Problem:
    """``count`` Keplerian orbits, with periods between ``shortest`` and ``longest``, evenly in their log."""
    check_count("target.count", count, least=0)
    check_amount("target.shortest", shortest)
    check_amount("target.longest", longest)
    if shortest >= longest:
        raise InputError(f"target.shortest is {shortest:g} days, which must be below target.longest, {longest:g}.")
    time, velocity, error = read_velocities(SIMULATED_STAR if data is None else Path(data), decimal)
    # Centred while still in float64, for times are often Julian dates and velocities include the star's own.
    centre = float(np.median(velocity))
    variances, axes = np.linalg.eigh(noise_covariance(time, error, activity))
    days, speeds, variance, turn = (
        torch.tensor(a, **like) for a in (time - time.mean(), velocity - centre, variances, axes)
    )
    orbit_volume = math.log(longest / shortest) * math.log1p(MAX_AMPLITUDE) * TURN**2 * ECCENTRICITY_SCALE**2
    orbit_volume *= -math.expm1(-0.5 / ECCENTRICITY_SCALE**2)
    volume = math.log(2 * MAX_OFFSET * math.log1p(MAX_JITTER)) + count * math.log(orbit_volume)

    def log_prob(x: Tensor) -> Tensor:
        jitter, offset, orbits = x[:, :1], x[:, 1:2], x[:, 2:].reshape(len(x), count, len(ORBIT), 1)
        residuals = (speeds - (offset - centre) - _signal(days, *orbits.unbind(2)).sum(1)) @ turn
        total = variance + jitter.square()
        amplitude, e = orbits[:, :, 1, 0], orbits[:, :, 2, 0]
        prior = (e.log() - (e / ECCENTRICITY_SCALE).square() / 2 - amplitude.log1p()).sum(1) - jitter[:, 0].log1p()
        return prior - volume - (residuals.square() / total + (TURN * total).log()).sum(1) / 2

    orbit = [(math.log(shortest), math.log(longest)), (0, MAX_AMPLITUDE), (0, 1), (0, TURN), (0, TURN)]
    names = ["jitter", "offset", *(f"{name}_{planet + 1}" for planet in range(count) for name in ORBIT)]
    options = {
        "names": names,
        "bounds": [(0, MAX_JITTER), (centre - MAX_OFFSET, centre + MAX_OFFSET), *orbit * count],
        "periodic": [index for index, name in enumerate(names) if name.startswith(ORBIT[3:])],
    }
    return Problem(log_prob, options)


def read_velocities(path: Path, decimal: str | None = None) -> list[np.ndarray]:
    columns = read_data(path, COLUMNS, [], decimal, unnamed=True)
    time, velocity, error = (np.asarray(columns[name], dtype=np.float64) for name in COLUMNS)
    if time.ndim != 1 or not time.shape == velocity.shape == error.shape:
        raise InputError(f"{path}: time, velocity and error must be three lists of one length.")
    if (error <= 0).any():
        raise InputError(f"{path}: the error at time {time[error <= 0][0]:g} is not positive. Correct or remove it.")
    if np.ptp(velocity) > 2 * MAX_AMPLITUDE:
        raise InputError(
            f"{path}: the velocities span {np.ptp(velocity):,.0f}, but the prior allows orbits of {MAX_AMPLITUDE:g} "
            "m/s at most. Check that they are in m/s, from one instrument, and the second of the three columns."
        )
    return [time, velocity, error]


def noise_covariance(time: np.ndarray, error: np.ndarray, activity: Sequence[float] | None) -> np.ndarray:
    """The errors, and a quasi-periodic Gaussian process for the star's spots."""
    if activity is None:
        return np.diag(error**2)
    if len(activity) != 4:
        raise InputError(f"target.activity must be [amplitude, lifetime, smoothness, rotation]; got {activity!r}.")
    for value in activity:
        check_amount("each of target.activity", value)
    (amplitude, lifetime, smoothness, rotation), lag = activity, time[:, None] - time
    decay = (np.sin(np.pi * lag / rotation) / smoothness) ** 2 + (lag / lifetime) ** 2
    return np.diag(error**2) + amplitude**2 * np.exp(-decay / 2)


def _signal(
    days: Tensor, log_period: Tensor, amplitude: Tensor, e: Tensor, periastron: Tensor, longitude: Tensor
) -> Tensor:
    """K (cos(ν + ω) + e cos ω), for the true anomaly ν. The mean longitude, M + ω, is that at day 0."""
    mean = longitude - periastron + TURN * days * (-log_period).exp()
    with torch.no_grad():  # Kepler's equation, M = E - e sin E, from Danby's start
        anomaly = mean + 0.85 * e * mean.sin().sign()
        for _ in range(KEPLER_STEPS - 1):
            anomaly = anomaly - (anomaly - e * anomaly.sin() - mean) / (1 - e * anomaly.cos())
    anomaly = anomaly - (anomaly - e * anomaly.sin() - mean) / (1 - e * anomaly.cos())  # the last carries the gradient
    cos, slimness = anomaly.cos(), (1 - e.square()).sqrt()
    along, across = amplitude * slimness.square() * periastron.cos(), amplitude * slimness * periastron.sin()
    return (along * cos - across * anomaly.sin()) / (1 - e * cos)
