"""Multilevel models beside NUTS, each run in a fresh process with the imports done, and with compiling counted."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np
import numpyro.infer
import pyro.infer

import torch_rgess as rg
import torch_rgess.sampling

from ..markdown import table
from .harness import Gauge, az, isolated, save
from .multilevel_models import MODELS, bound

CHAINS, WARMUP, DRAWS = 4, 1000, 1000  # of NUTS


def rgess(model: Callable, seed: int) -> dict[str, Any]:
    gauge = Gauge()
    result = rg.sample(rg.PyroTarget(model), seed=seed, progress=False)
    seconds, facts = gauge.seconds, result.diagnostics
    figures = {"seconds": seconds, "megabytes": gauge.megabytes, "steady": facts["seconds"] - facts["warmup_seconds"]}
    figures |= {"divergences": facts["divergences"], "converged": result.converged}
    return figures | judged(result.get_samples(group_by_chain=True))


def numpyro_nuts(build: Callable, seed: int) -> dict[str, Any]:
    """On its defaults, with a device for each chain, so that it can use every core."""
    numpyro.set_host_device_count(CHAINS)
    kernel = numpyro.infer.NUTS(build())
    gauge = Gauge()
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    samples = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    figures = {"seconds": gauge.seconds, "megabytes": gauge.megabytes}

    # The same kernel from its adapted state, compiled beforehand: a second run of NumPyro's own would compile again.
    advance = jax.pmap(lambda state: jax.lax.fori_loop(0, DRAWS, lambda _, at: kernel.sample(at, (), {}), state))
    jax.block_until_ready(advance(mcmc.last_state))
    began = time.perf_counter()
    jax.block_until_ready(advance(mcmc.last_state))
    figures |= {"steady": time.perf_counter() - began, "divergences": int(mcmc.get_extra_fields()["diverging"].sum())}
    return figures | judged(samples)


def pyro_nuts(model: Callable, seed: int) -> dict[str, Any]:
    """One chain, since its chains are processes that would each take as long."""
    pyro.set_rng_seed(seed)
    gauge, times = Gauge(), []
    options = {"disable_progbar": True, "hook_fn": lambda *_: times.append(gauge.seconds)}
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), DRAWS, WARMUP, **options)
    mcmc.run()
    figures = {"seconds": gauge.seconds, "megabytes": gauge.megabytes, "steady": times[-1] - times[WARMUP - 1]}
    figures["divergences"] = len(mcmc.diagnostics()["divergences"]["chain 0"])
    return figures | judged(mcmc.get_samples(group_by_chain=True))


def judged(samples: dict[str, Any]) -> dict[str, float]:
    """ArviZ's smallest bulk ESS."""
    sizes = az.ess(az.convert_to_dataset({name: np.asarray(value) for name, value in samples.items()}))
    return {"ess": min(float(each.min()) for each in sizes.values())}


def run(sampler: str, name: str, data: Path, seed: int) -> dict[str, Any]:
    if sampler == "NumPyro":
        return numpyro_nuts(partial(bound, name, "numpyro", data), seed)
    return {"rgess": rgess, "Pyro": pyro_nuts}[sampler](bound(name, "pyro", data), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds hierarchical/*.json")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--with-pyro", nargs="*", choices=MODELS, default=[], help="run Pyro's NUTS on these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=1800, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows, ratios = parser.parse_args(), [], []
    for name in options.models:
        rates = {}
        for sampler in ["rgess", "NumPyro", *["Pyro"] * (name in options.with_pyro)]:
            if (got := isolated(partial(run, sampler, name, options.data, options.seed), options.cap)) is None:
                rows.append([name, sampler, "over the cap", *"------"])
                continue
            rates[sampler] = np.array([got["ess"] / got["seconds"], got["ess"] / got["steady"]])
            verdict = {True: "converged", False: "not converged", None: "-"}[got.get("converged")]
            figures = [got["seconds"], got["ess"], *rates[sampler].tolist(), got["divergences"], got["megabytes"]]
            rows.append([name, sampler, *figures, verdict])
            print(*rows[-1], flush=True)
        if {"rgess", "NumPyro"} <= rates.keys():
            ratios.append(rates["rgess"] / rates["NumPyro"])
    header = ["model", "sampler", "seconds", "ESS", "ESS/s", "steady ESS/s", "divergences", "peak MB", "verdict"]
    medians = " and ".join(f"{median(column):.3g}" for column in zip(*ratios, strict=True))
    save(
        options.out,
        "multilevel",
        rows,
        f"{table(header, rows)}\n\nMedian ratios to NumPyro, whole and steady: {medians}.",
    )


if __name__ == "__main__":
    main()
