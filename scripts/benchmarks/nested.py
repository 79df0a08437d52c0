"""The evidence of standard targets, beside two nested samplers. Each has one core.

Every sampler gets the same likelihood on the unit cube: in PyTorch for the plain rgess row, else in NumPy.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dynesty
import nautilus
import numpy as np
import torch

import torch_rgess as rg

from ..markdown import table
from .harness import isolated, save
from .nested_cases import CASES, Case


def rgess(case: Case, seed: int, calls: str, ess: float | None = None) -> dict[str, Any]:
    target = case.build(torch) if calls == "torch" else rg.NumpyTarget(case.build(np), vectorize=calls == "batches")
    options = {"bounds": [(0, 1)] * case.dim, "periodic": case.periodic, "dtype": torch.float64, "device": "cpu"}
    result = rg.sample(target, **options, stop=rg.Stop(ess=ess), seed=seed, progress=False)
    return {
        "log_evidence": result.log_evidence,
        "stated": result.log_evidence_error,
        "ess": result.diagnostics["ess_bulk"],
        "calls": result.num_evaluations,
        "verdict": "converged" if result.converged else "not converged",
    }


def run_nautilus(case: Case, seed: int, seconds: float = math.inf) -> dict[str, Any]:
    """It states no error. If it is not done after ``seconds``, the figures are those it has then."""
    options = {
        "n_dim": case.dim,
        "periodic": case.periodic and np.array(case.periodic),
        "vectorized": True,
        "seed": seed,
    }
    sampler = nautilus.Sampler(lambda u: u, case.build(np), **options)
    verdict = "-" if sampler.run(timeout=seconds) else "unfinished"
    figures = {"log_evidence": sampler.log_z, "stated": math.nan, "ess": sampler.n_eff, "calls": sampler.n_like}
    return {**figures, "verdict": verdict}


def run_dynesty(case: Case, seed: int) -> dict[str, Any]:
    """By random walks above two dimensions. Its default of uniform draws stalls there, at 50,000 calls for a point."""
    options = {"periodic": case.periodic, "rstate": np.random.default_rng(seed)}
    options["sample"] = "rwalk" if case.dim > 2 else "auto"
    sampler = dynesty.NestedSampler(case.build(np), lambda u: u, case.dim, **options)
    sampler.run_nested(print_progress=False)
    results, weights = sampler.results, sampler.results.importance_weights()
    return {
        "log_evidence": results.logz[-1],
        "stated": results.logzerr[-1],
        "ess": 1 / (weights @ weights),
        "calls": sampler.ncall,
    }


PEERS = {"nautilus": run_nautilus, "dynesty": run_dynesty}
OURS = {
    "rgess": partial(rgess, calls="torch"),
    "rgess, NumPy": partial(rgess, calls="batches"),
    "rgess, point by point": partial(rgess, calls="points"),
}
MATCHED = "rgess, to nautilus's ESS"  # point by point
SAMPLERS = [*PEERS, *OURS, MATCHED]


def timed(sampler: Callable, case: Case, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    began = time.process_time()
    return {**sampler(case, seed), "seconds": time.process_time() - began}


def sampler_for(label: str, cap: float, rival: dict[str, Any] | None) -> Callable | None:
    """``rival`` is nautilus's run on the same case. Unless that has finished, there is no ESS to match."""
    if label == MATCHED:
        return partial(rgess, calls="points", ess=rival["ess"]) if rival and rival["verdict"] == "-" else None
    return partial(run_nautilus, seconds=0.8 * cap) if label == "nautilus" else (PEERS | OURS)[label]


def cells(run: dict[str, Any] | None, case: Case) -> list[Any]:
    if run is None:
        return ["over the cap", *"-----"]
    figures = [float(run[key]) for key in ("stated", "ess", "calls", "seconds")]
    return [f"{run['log_evidence'] - case.log_evidence:+.3f}", *figures, run.get("verdict", "-")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds eprv3/")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=3600, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    cases, runs = {name: CASES[name](options.data) for name in options.cases}, {}
    for label, name in product(sorted(options.samplers, key=SAMPLERS.index), cases):
        if sampler := sampler_for(label, options.cap, runs.get((name, "nautilus"))):
            runs[name, label] = isolated(partial(timed, sampler, cases[name], options.seed), options.cap)
            print(name, label, *cells(runs[name, label], cases[name]), flush=True)
    rows = [[*key, *cells(runs[key], cases[key[0]])] for key in product(cases, SAMPLERS) if key in runs]
    header = ["target", "sampler", "log evidence error", "stated error", "ESS", "evaluations", "CPU seconds", "verdict"]
    save(options.out, "nested", rows, table(header, rows))


if __name__ == "__main__":
    main()
