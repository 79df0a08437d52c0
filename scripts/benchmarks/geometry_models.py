"""Posteriors on which NUTS diverges or crawls, once for both Pyro and NumPyro, each with its true moments."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .multilevel_models import effects, observe


class Case(NamedTuple):
    target: Callable  # a model; or with ``dim``, a log-density of points along the last axis
    watched: Callable[[dict[str, np.ndarray]], list[np.ndarray]]  # ``[chain, draw]`` quantities, from the sites
    means: Any
    sds: Any
    dim: int | None = None


def free(p: Any, name: str, *shape: int) -> Any:
    return p.sample(name, p.dist.ImproperUniform(p.dist.constraints.real, (), shape))


def vector(p: Any, name: str, distribution: Any, size: int) -> Any:
    return p.sample(name, distribution.expand([size]).to_event(1))


def funnel(p: Any, x: Any) -> Any:
    log_variance, rest = x[..., 0], x[..., 1:]
    return -((log_variance / 3) ** 2 + 49 * log_variance + (rest**2).sum(-1) / p.xp.exp(log_variance)) / 2


def rosenbrock(p: Any, x: Any) -> Any:
    """The hybrid one of Pagani, Wiegand and Nadarajah (2022)."""
    return -((x[..., 0] - 1) ** 2) / 20 - 5 * ((x[..., 1:] - x[..., [0, 1, 0, 3]] ** 2) ** 2).sum(-1)


def skewed_modes(p: Any, x: Any) -> Any:
    heavy, light = x + 3, (x - 3) / 0.8
    shift = math.log(0.3 / 0.7) - 300 * math.log(0.8)
    return p.xp.logaddexp((heavy - p.xp.exp(heavy)).sum(-1), (light - p.xp.exp(light)).sum(-1) + shift)


def cases(data: Path) -> dict[str, Case]:
    """The truths are exact, or by integration, or from long runs of Gibbs sampling, NUTS or Inference Gym's Stan."""
    gym, truths = (json.loads((data / "gym" / f"{name}.json").read_text()) for name in ("data", "references"))
    flights = json.loads((data / "hierarchical" / "pilots.json").read_text())

    def seen(p: Any, name: str, path: Any, noise: Any) -> None:
        series = np.array(gym[name], float)
        rows = np.flatnonzero(np.isfinite(series))
        observe(p, p.dist.Normal(path[rows], noise), p.xp.asarray(series[rows]))

    def random_walk(p: Any) -> None:
        step, noise = (p.sample(name, p.dist.LogNormal(0.0, 2.0)) for name in ("step", "noise"))
        path, move = free(p, "path", 30), p.dist.Normal(0.0, step)
        p.factor("moves", move.log_prob(path[0]) + move.log_prob(path[1:] - path[:-1]).sum())
        seen(p, "brownian", path, noise)

    def pilots(p: Any) -> None:
        total = 0
        for name, size, index in [("a", "n_groups", "group_id"), ("b", "n_scenarios", "scenario_id")]:
            mean, sd = (
                p.sample(f"mu_{name}", p.dist.Normal(0.0, 1.0)),
                p.sample(f"sd_{name}", p.dist.Uniform(0.0, 100.0)),
            )
            total = total + effects(p, name, flights[size], 10 * mean, sd)[np.array(flights[index]) - 1]
        noise = p.sample("sd_y", p.dist.Uniform(0.0, 100.0))
        observe(p, p.dist.Normal(total, noise), p.xp.asarray(np.array(flights["y"])))

    rng = np.random.default_rng(0)
    design = 0.8 * rng.normal(size=(60, 40)) + 0.6 * rng.normal(size=(60, 1))
    response = design[:, :4] @ [2, -1.5, 1, 0.4] + rng.normal(size=60)

    def horseshoe(p: Any) -> None:
        tau, sigma = p.sample("tau", p.dist.HalfCauchy(0.2)), p.sample("sigma", p.dist.HalfNormal(2.0))
        beta = tau * vector(p, "lam", p.dist.HalfCauchy(1.0), 40) * vector(p, "z", p.dist.Normal(0.0, 1.0), 40)
        observe(p, p.dist.Normal(p.xp.asarray(design) @ beta, sigma), p.xp.asarray(response))

    def lorenz(p: Any, step: Any = 0.1, noise: Any = 1.0) -> None:
        path = free(p, "path", 30, 3)
        x, y, z = (path[:-1, axis] for axis in range(3))
        expected = path[:-1] + 0.02 * p.xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)
        moves = p.dist.Normal(expected, 0.02**0.5 * step).log_prob(path[1:])
        p.factor("moves", p.dist.Normal(0.0, 1.0).log_prob(path[0]).sum() + moves.sum())
        seen(p, "lorenz", path[:, 0], noise)

    def lorenz_scales(p: Any) -> None:
        lorenz(p, *(p.sample(name, p.dist.LogNormal(-1.0, 1.0)) for name in ("step", "noise")))

    inputs = np.linspace(-2, 2, 40)
    outputs = np.sin(2 * inputs) + 0.15 * np.random.default_rng(0).normal(size=40)

    def network(p: Any) -> None:
        w, b, v = (vector(p, name, p.dist.Normal(0.0, 1.5), 8) for name in "wbv")
        curve = p.xp.tanh(p.xp.asarray(inputs)[:, None] * w + b) @ v + p.sample("c", p.dist.Normal(0.0, 1.0))
        observe(p, p.dist.Normal(curve, p.sample("sigma", p.dist.HalfNormal(1.0))), p.xp.asarray(outputs))

    def curve_at(s: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [s["sigma"], *((np.tanh(x * s["w"] + s["b"]) * s["v"]).sum(-1) + s["c"] for x in inputs[::13])]

    returns = np.diff(np.log(gym["prices"]))

    def volatility(p: Any) -> None:
        level, shock = p.sample("level", p.dist.Cauchy(0.0, 5.0)), p.sample("shock", p.dist.HalfCauchy(2.0))
        persistence, h = 2 * p.sample("half", p.dist.Beta(20.0, 1.5)) - 1, free(p, "h", len(returns))
        first = p.dist.Normal(level, shock / (1 - persistence**2) ** 0.5).log_prob(h[0])
        p.factor("moves", first + p.dist.Normal(level + persistence * (h[:-1] - level), shock).log_prob(h[1:]).sum())
        observe(p, p.dist.Normal(0.0, p.xp.exp(h / 2)), p.xp.asarray(returns - returns.mean()))

    def logs(*names: str) -> Callable:
        return lambda s: [np.log(s[name]) for name in names]

    def stan(model: str, *names: str) -> list[np.ndarray]:
        return [np.concatenate([np.ravel(truths[model][name][key]) for name in names]) for key in ("mean", "sd")]

    def first(s: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [s["x"][..., 0]]

    return {
        "funnel": Case(funnel, first, [0.0], [3.0], 50),
        "Rosenbrock": Case(rosenbrock, first, [1.0], [10**0.5], 5),
        "random walk": Case(random_walk, logs("step", "noise"), [-2.2152, -2.2625], [0.3360, 0.4675]),
        "pilots": Case(pilots, logs("sd_a", "sd_b", "sd_y"), [-3.316, -0.978, -1.489], [1.204, 0.3395, 0.132]),
        "horseshoe": Case(horseshoe, logs("tau", "sigma"), [-2.687, -0.1216], [0.487, 0.1163]),
        "Lorenz": Case(
            lorenz,
            lambda s: list(np.moveaxis(s["path"].reshape(*s["path"].shape[:2], -1), 2, 0)),
            *stan("lorenz", "path"),
        ),
        "network": Case(
            network, curve_at, [0.1065, 0.755, -1.1295, 0.9311, -0.6301], [0.0141, 0.0778, 0.0467, 0.0448, 0.077]
        ),
        "skewed modes": Case(skewed_modes, lambda s: [1.0 * (s["x"].mean(-1) < 0)], [0.7], [0.21**0.5], 300),
        "Lorenz, unknown scales": Case(
            lorenz_scales, lambda s: [s["step"], s["noise"]], *stan("lorenz_scales", "step", "noise")
        ),
        "stochastic volatility": Case(
            volatility,
            lambda s: [2 * s["half"] - 1, s["level"], s["shock"]],
            *stan("volatility_long", "persistence", "level", "shock"),
        ),
    }
