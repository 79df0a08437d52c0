"""Modes and evidence beside BlackJAX's nested slice sampling: CPU seconds, and both errors over seeds."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import torch

import torch_rgess as rg
import torch_rgess.sampling

from ..markdown import table
from .harness import isolated, on_one_core, save
from .nested_cases import CASES, Case

TARGETS = ("egg_box", "log_gamma")  # each has half its mass on either side of the first coordinate's middle
ESS, LIVE, DELETED, MOST_STEPS = 2000, 1000, 100, 10_000


def rgess(case: Case, seed: int) -> dict[str, float]:
    on_one_core()
    began, options = time.process_time(), {"seed": seed, "device": "cpu", "progress": False}
    result = rg.sample(case.build(torch), bounds=[(0, 1)] * case.dim, stop=rg.Stop(ess=ESS), **options)
    figures = {"seconds": time.process_time() - began, "compiling": 0.0, "ess": result.diagnostics["ess_bulk"]}
    return figures | {"evidence": result.log_evidence, "share": float((result.draws[..., 0] > 0.5).double().mean())}


def nested_slice(case: Case, seed: int) -> dict[str, float]:
    """Three slice moves for each dimension, until the live points hold e⁻³ of the evidence."""
    on_one_core()
    import blackjax  # in the fork, since this starts JAX's threads
    from blackjax.ns import utils

    began, key = time.process_time(), jax.random.key(seed)

    def log_prior(u: Any) -> Any:
        return jnp.where(((u > 0) & (u < 1)).all(), 0.0, -jnp.inf)

    sampler = blackjax.nss(log_prior, case.build(jnp), num_inner_steps=3 * case.dim, num_delete=DELETED)
    state, dead = jax.jit(sampler.init)(jax.random.uniform(key, (LIVE, case.dim))), []
    keys, step = list(jax.random.split(key, MOST_STEPS)), jax.jit(sampler.step).lower(key, state).compile()
    ready = time.process_time()
    for each in keys:
        state, info = step(each, state)
        dead.append(info)
        if float(state.integrator.logZ_live) - float(state.integrator.logZ) < -3:
            break
    seconds, points = time.process_time() - ready, utils.finalise(state, dead)
    log_weights = np.asarray(utils.log_weights(key, points), float)
    weights = scipy.special.softmax(log_weights.mean(1))
    return {
        "seconds": seconds,
        "compiling": ready - began,
        "ess": 1 / float(weights @ weights),
        "evidence": float(scipy.special.logsumexp(log_weights, 0).mean()),
        "share": float(weights @ (np.asarray(points.particles.position)[:, 0] > 0.5)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    for target in TARGETS:
        case = CASES[target](Path())
        for name, sampler in {"rgess": rgess, "nested slice": nested_slice}.items():
            runs = [run for seed in range(options.seeds) if (run := isolated(partial(sampler, case, seed), 600))]
            columns = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            errors = [
                np.sqrt(np.mean(off**2)) for off in (columns["evidence"] - case.log_evidence, columns["share"] - 0.5)
            ]
            costs = [np.median(columns[key]) for key in ("seconds", "compiling", "ess")]
            rows.append([target, name, len(runs), *map(float, [*costs, *errors])])
    header = [
        "target",
        "sampler",
        "seeds",
        "seconds",
        "compiling",
        "ESS",
        "rms error of the log evidence",
        "of a half's mass",
    ]
    save(options.out, "nested_slice", rows, table(header, rows))


if __name__ == "__main__":
    main()
