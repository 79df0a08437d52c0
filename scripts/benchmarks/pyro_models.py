"""Pyro models: the wait for 500 draws beside Pyro's NUTS, and a default run beside another checkout's."""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

import pyro
import torch

from ..markdown import table
from .harness import Gauge, isolated, save, smallest_ess
from .pyro_cases import CASES

DRAWS = 500
WITH_NUTS = ["normal mean", "logistic regression"]
WITH_CHECKOUT = ["hidden Markov", "growth curve", "diamonds", "ordered mixture"]


def timed(name: str, way: str, options: argparse.Namespace) -> dict[str, Any]:
    sys.path[:0] = [str(options.against)] if way == "rg.sample, other checkout" else []
    import torch_rgess as rg

    pyro.set_rng_seed(0)
    model, read = CASES[name]
    args = [each.to(options.device) for each in read(options.data)]
    sample, kernels = rg.sample, {"MCMC(RGESS)": rg.RGESS, "MCMC(NUTS)": pyro.infer.NUTS}  # imported before the clock
    pyro.set_rng_seed(options.seed)
    gauge = Gauge()
    if way in kernels:
        (mcmc := pyro.infer.MCMC(kernels[way](model), num_samples=DRAWS, disable_progbar=True)).run(*args)
        draws = torch.cat([each.reshape(DRAWS, -1) for each in mcmc.get_samples().values()], 1)[None]
        converged = mcmc.diagnostics().get("converged", {}).get("chain 0")
    else:
        result = sample(rg.PyroTarget(model, *args), seed=options.seed, progress=False)
        draws, converged = result.draws, result.converged
    verdict = {True: "converged", False: "not converged", None: "-"}[converged]
    return {"seconds": gauge.seconds, "ESS": smallest_ess(draws.cpu().numpy()), "verdict": verdict}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds posteriordb/*.json")
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=1800, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    runs = [(name, way) for name in WITH_NUTS for way in ("MCMC(RGESS)", "MCMC(NUTS)")]
    ways = ["rg.sample", "rg.sample, other checkout"][: 2 if options.against else 1]
    for name, way in runs + [(name, way) for name in WITH_CHECKOUT for way in ways]:
        run = isolated(partial(timed, name, way, options), options.cap)
        rows.append([name, way, *(run.values() if run else ["-", "-", "over the cap"])])
        print(*rows[-1], flush=True)
    save(options.out, "pyro_models", rows, table(["model", "run", "seconds", "ESS", "verdict"], rows))


if __name__ == "__main__":
    main()
