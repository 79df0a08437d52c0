"""Funnels, curved ridges and far modes beside NumPyro's NUTS: CPU seconds on one thread, with no compiling counted."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.infer
import torch

import torch_rgess as rg
import torch_rgess.sampling

from ..markdown import table
from .geometry_models import Case, cases
from .harness import isolated, save, smallest_ess
from .multilevel import CHAINS, DRAWS, WARMUP
from .multilevel_models import language

ESS = 1000


def rgess(case: Case, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    target, began = partial(case.target, language("pyro")), time.process_time()
    result = rg.sample(target if case.dim else rg.PyroTarget(target), case.dim, seed=seed, progress=False)
    seconds, facts = time.process_time() - began, result.diagnostics
    sites = {"x": result.draws} if case.dim else result.get_samples(group_by_chain=True)
    figures = {"seconds": seconds, "warm-up": seconds * facts["warmup_seconds"] / facts["seconds"]}
    figures |= {"gradients": result.num_evaluations, "divergences": facts["divergences"], "converged": result.converged}
    return figures | judged(case, sites)


def numpyro_nuts(case: Case, seed: int) -> dict[str, Any]:
    """On its defaults, one chain after another."""
    target, keys = partial(case.target, language("numpyro")), jax.random.split(jax.random.key(seed), CHAINS)
    kernel = numpyro.infer.NUTS(potential_fn=lambda z: -target(z["x"])) if case.dim else numpyro.infer.NUTS(target)
    starts = [case.dim and {"x": jax.random.uniform(key, (case.dim,), minval=-2, maxval=2)} for key in keys]
    states = [kernel.init(key, WARMUP, start, (), {}) for key, start in zip(keys, starts, strict=True)]

    def step(state: Any, _: None) -> tuple[Any, tuple]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    phases = [jax.jit(partial(jax.lax.scan, step, length=n)).lower(states[0]).compile() for n in (WARMUP, DRAWS)]
    times, gradients = [time.process_time()], 0
    for phase in phases:
        states, kept = zip(*jax.block_until_ready([phase(state) for state in states]), strict=True)
        times.append(time.process_time())
        z, steps, diverged = jax.tree.map(lambda *each: np.stack(each), *kept)
        gradients += int(steps.sum())
    figures = {"seconds": times[2] - times[0], "warm-up": times[1] - times[0], "gradients": gradients}
    sites = jax.vmap(jax.vmap(kernel.postprocess_fn((), {})))(z)
    return figures | {"divergences": int(diverged.sum())} | judged(case, sites)


def judged(case: Case, sites: dict[str, Any]) -> dict[str, float]:
    values = np.stack(case.watched({name: np.asarray(each, float) for name, each in sites.items()}), 2)
    return {
        "ess": smallest_ess(values),
        "mean": float(np.abs((values.mean((0, 1)) - case.means) / case.sds).max()),
        "sd": float(np.abs(values.std((0, 1)) / case.sds - 1).max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds gym/ and hierarchical/")
    parser.add_argument("--targets", nargs="+", help="all, unless some are named")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=1800, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    known = cases(options.data)
    if unknown := set(options.targets or ()) - known.keys():
        parser.error(f"there is no target {min(unknown)!r}. Choose from: {', '.join(known)}")
    for name in options.targets or known:
        for sampler, run in {"rgess": rgess, "NumPyro": numpyro_nuts}.items():
            if (got := isolated(partial(run, known[name], options.seed), options.cap)) is None:
                rows.append([name, sampler, "over the cap", *"-" * 7])
                continue
            to_ess = got["warm-up"] + (got["seconds"] - got["warm-up"]) * ESS / got["ess"]
            verdict = {True: "converged", False: "not converged", None: "-"}[got.get("converged")]
            figures = [got["seconds"], got["ess"], to_ess, 1000 * got["ess"] / got["gradients"], got["divergences"]]
            rows.append([name, sampler, *figures, got["mean"], f"{got['sd']:.1%}", verdict])
            print(*rows[-1], flush=True)
    header = ["target", "sampler", "seconds", "ESS", f"seconds to {ESS:,}", "ESS for 1,000 gradients", "divergences"]
    save(options.out, "geometry", rows, table([*header, "mean off, in sds", "sd off", "verdict"], rows))


if __name__ == "__main__":
    main()
