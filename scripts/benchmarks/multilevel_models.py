"""Multilevel models as textbooks write them, once for both Pyro and NumPyro. The data are posteriordb's."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

SCHOOLS = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
INDICES = ("rat", "county_idx", "obssite")  # counted from 1 in the files


def language(name: str) -> SimpleNamespace:
    """What the models need of "pyro" or "numpyro", in float64."""
    if name == "pyro":
        import pyro as ppl
        import pyro.distributions as dist
        import torch as xp

        xp.set_default_dtype(xp.float64)
        return SimpleNamespace(sample=ppl.sample, plate=ppl.plate, factor=ppl.factor, dist=dist, xp=xp)
    import jax.numpy as jnp
    import numpyro

    numpyro.enable_x64()
    return SimpleNamespace(
        sample=numpyro.sample, plate=numpyro.plate, factor=numpyro.factor, dist=numpyro.distributions, xp=jnp
    )


def effects(p: Any, name: str, count: int, mean: Any, sd: Any, centred: bool = True) -> Any:
    with p.plate(f"{name}_groups", count):
        if centred:
            return p.sample(name, p.dist.Normal(mean, sd))
        return mean + sd * p.sample(f"{name}_raw", p.dist.Normal(0.0, 1.0))


def observe(p: Any, distribution: Any, value: Any) -> None:
    with p.plate("rows", len(value)):
        p.sample("observed", distribution, obs=value)


def surgical(p: Any, d: dict) -> None:
    mu, variance = p.sample("mu", p.dist.Normal(0.0, 1000.0)), p.sample("sigmasq", p.dist.InverseGamma(1e-3, 1e-3))
    observe(p, p.dist.Binomial(d["n"], logits=effects(p, "b", d["N"], mu, variance**0.5)), d["r"])


def seeds(p: Any, d: dict) -> None:
    alpha = p.sample("alpha", p.dist.Normal(0.0, 1000.0).expand([4]).to_event(1))
    b = effects(p, "b", d["I"], 0.0, p.sample("tau", p.dist.Gamma(1e-3, 1e-3)) ** -0.5)
    fixed = alpha[0] + alpha[1] * d["x1"] + alpha[2] * d["x2"] + alpha[3] * d["x1"] * d["x2"]
    observe(p, p.dist.Binomial(d["N"], logits=fixed + b), d["n"])


def schools(p: Any, d: dict) -> None:
    mu, tau = p.sample("mu", p.dist.Normal(0.0, 5.0)), p.sample("tau", p.dist.HalfCauchy(5.0))
    observe(p, p.dist.Normal(effects(p, "theta", 8, mu, tau), d["sigma"]), d["y"])


def rats(p: Any, d: dict) -> None:
    def scale(name: str) -> Any:
        return p.sample(f"sigma_{name}", p.dist.ImproperUniform(p.dist.constraints.positive, (), ()))

    def by_rat(name: str) -> Any:
        return effects(p, name, d["N"], p.sample(f"mu_{name}", p.dist.Normal(0.0, 100.0)), scale(name))[d["rat"]]

    observe(p, p.dist.Normal(by_rat("alpha") + by_rat("beta") * (d["x"] - d["xbar"]), scale("y")), d["y"])


def radon(p: Any, d: dict, centred: bool = False) -> None:
    beta = p.sample("beta", p.dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    mu, sd = p.sample("mu_alpha", p.dist.Normal(0.0, 10.0)), p.sample("sigma_alpha", p.dist.HalfNormal(1.0))
    alpha = effects(p, "alpha", d["J"], mu, sd, centred)
    mean = alpha[d["county_idx"]] + beta[0] * d["log_uppm"] + beta[1] * d["floor_measure"]
    observe(p, p.dist.Normal(mean, p.sample("sigma_y", p.dist.HalfNormal(1.0))), d["log_radon"])


def item_response(p: Any, d: dict) -> None:
    sd_theta, sd_a, sd_b = (p.sample(f"sigma_{name}", p.dist.HalfCauchy(2.0)) for name in ("theta", "a", "b"))
    mu_b, (items, people) = p.sample("mu_b", p.dist.Normal(0.0, 5.0)), d["y"].shape
    theta = effects(p, "theta", people, 0.0, sd_theta)
    with p.plate("items", items):
        a, b = p.sample("a", p.dist.LogNormal(0.0, sd_a)), p.sample("b", p.dist.Normal(mu_b, sd_b))
        p.sample("y", p.dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])).to_event(1), obs=d["y"])


def poisson_sites(p: Any, d: dict) -> None:
    mu, sd = p.sample("mu", p.dist.Normal(0.0, 10.0)), p.sample("sd", p.dist.Uniform(0.0, 5.0))
    observe(p, p.dist.Poisson(p.xp.exp(effects(p, "alpha", d["nsite"], mu, sd))[d["obssite"]]), d["obs"])


MODELS: dict[str, tuple[Callable[[Any, dict], None], str | None]] = {
    "surgical": (surgical, "surgical"),
    "seeds": (seeds, "seeds"),
    "schools, centred": (schools, None),
    "rats": (rats, "rats"),
    "radon": (radon, "radon"),
    "radon, centred": (partial(radon, centred=True), "radon"),
    "item response": (item_response, "irt_2pl"),
    "Poisson sites": (poisson_sites, "glmm"),
}


def bound(name: str, ppl: str, folder: Path) -> Callable[[], None]:
    """The model with its data."""
    (model, file), p = MODELS[name], language(ppl)
    data = SCHOOLS if file is None else json.loads((folder / "hierarchical" / f"{file}.json").read_text())
    arrays = {key: np.array(value, dtype=float) for key, value in data.items() if isinstance(value, list)}
    arrays |= {key: arrays[key].astype(int) - 1 for key in INDICES if key in arrays}
    return partial(model, p, data | {key: p.xp.asarray(value) for key, value in arrays.items()})
