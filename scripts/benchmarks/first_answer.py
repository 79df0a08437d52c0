"""CPU seconds of a default run of a large logistic regression, beside a usual run of NumPyro."""

import argparse
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.infer
import torch

import torch_rgess as rg
import torch_rgess.sampling

from ..backends import backend
from ..markdown import table
from . import cases
from .harness import isolated, on_one_core, save, smallest_ess

CHAINS, WARMUP, DRAWS = 2, 1000, 2000  # of NUTS


def rgess(case: cases.Case, seed: int) -> np.ndarray:
    xp = backend("torch")
    init = torch.distributions.Normal(xp.array(case.start_mean), xp.array(case.start_sd))
    return rg.sample(case.build(xp), init=init, seed=seed, device="cpu", progress=False).draws.numpy()


def numpyro_nuts(case: cases.Case, seed: int) -> np.ndarray:
    log_prob = case.build(backend("jax"))
    sizes = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
    kernel = numpyro.infer.NUTS(potential_fn=lambda x: -log_prob(x), dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)
    mcmc.run(jax.random.key(seed), init_params=jax.numpy.asarray(case.starts(CHAINS, seed)))
    return np.asarray(mcmc.get_samples(group_by_chain=True))


SAMPLERS = {"rgess": rgess, "NumPyro": numpyro_nuts}


def measure(case: cases.Case, sampler: str, seed: int) -> dict[str, float]:
    on_one_core()
    began = time.process_time()
    draws = SAMPLERS[sampler](case, seed)
    seconds = time.process_time() - began
    return {"seconds": seconds, "ess": smallest_ess(draws), "error": case.judge(draws.reshape(-1, draws.shape[2]))[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    case = cases.logistic(Path(), options.rows)
    for seed in range(options.seeds):
        for sampler in SAMPLERS:
            figures = isolated(partial(measure, case, sampler, seed), 600)
            rows.append([sampler, seed, *(figures.values() if figures else "---")])
    save(options.out, "first_answer", rows, table(["sampler", "seed", "seconds", "ESS", "mean off, in sds"], rows))


if __name__ == "__main__":
    main()
