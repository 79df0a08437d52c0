"""``kernel="ess"`` beside BlackJAX's elliptical slice sampler, on a latent Gaussian process with 20 binary readings."""

import argparse
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
import torch

import torch_rgess as rg

from ..backends import backend
from ..markdown import table
from .harness import Gauge, isolated, save, smallest_ess

CHAINS, BURN_IN, DRAWS = 1024, 100, 500
PLACES = np.linspace(0, 6, 20)
COVARIANCE = np.exp(-0.5 * (PLACES[:, None] - PLACES) ** 2) + 0.05 * np.eye(20)


def likelihood(library: str, device: str = "cpu") -> Callable:
    xp = backend(library, device)
    signs = xp.array(np.sign(np.sin(PLACES + 0.3)))
    return lambda f: xp.logsigmoid(signs * f).sum(-1)


def ours(seed: int, device: str) -> np.ndarray:
    target = rg.GaussianPriorTarget(likelihood("torch", device), torch.zeros(20), COVARIANCE)
    lengths = {"num_chains": CHAINS, "warmup_steps": BURN_IN, "num_samples": DRAWS}
    return rg.sample(target, kernel="ess", **lengths, seed=seed, device=device, progress=False).draws.numpy()


def theirs(seed: int, device: str) -> np.ndarray:
    sampler = import_module("blackjax").elliptical_slice(
        likelihood("jax"), mean=jax.numpy.zeros(20), cov=jax.numpy.asarray(COVARIANCE)
    )

    def step(state: Any, key: Any) -> Any:
        state, _ = jax.vmap(sampler.step)(jax.random.split(key, CHAINS), state)
        return state, state.position

    starts = np.random.default_rng(seed).multivariate_normal(np.zeros(20), COVARIANCE, CHAINS)
    keys = jax.random.split(jax.random.key(seed), BURN_IN + DRAWS)
    draws = jax.jit(lambda x: jax.lax.scan(step, jax.vmap(sampler.init)(x), keys)[1])(jax.numpy.asarray(starts))
    return np.asarray(draws[BURN_IN:]).swapaxes(0, 1)


def measure(run: Callable, seed: int, device: str) -> dict[str, Any]:
    import_module("blackjax")  # before the clock, but after the fork: importing it starts JAX's threads
    gauge = Gauge()
    draws = run(seed, device)
    seconds = gauge.seconds
    return {"ESS/s": smallest_ess(draws) / seconds, "seconds": seconds, "mean of f[5]": float(draws[..., 5].mean())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    for name, run in (("rgess", ours), ("BlackJAX", theirs)):
        records = [
            record for seed in range(3) if (record := isolated(partial(measure, run, seed, options.device), 300))
        ]
        rows.append([name, *np.median([list(record.values()) for record in records], 0).tolist()])
    save(options.out, "elliptical", rows, table(["sampler", *records[0]], rows))


if __name__ == "__main__":
    main()
