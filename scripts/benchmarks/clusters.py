"""Mixture models on defaults, on one core: the time as clusters are added, and beside another checkout."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..markdown import table
from .harness import isolated, save

Case = Callable[[Any], tuple[Any, dict[str, Any]]]  # the package -> a target, and options for it


def in_a_plane(sizes: list[int]) -> Case:
    """A Pyro model with an assignment for each point. The clusters lie on a grid, ten sds apart."""

    def model(y: Tensor) -> None:
        import pyro
        import pyro.distributions as dist

        weights = pyro.sample("weights", dist.Dirichlet(torch.full((len(sizes),), 2.0)))
        with pyro.plate("clusters", len(sizes)):
            means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
            sds = pyro.sample("sds", dist.LogNormal(-0.3, 0.3))
        with pyro.plate("rows", len(y)):
            own = pyro.sample("own", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(means[own], sds[own][..., None]).to_event(1), obs=y)

    centres = 7.0 * np.stack(np.divmod(np.arange(len(sizes)), int(np.ceil(len(sizes) ** 0.5))), 1)
    points = np.repeat(centres - centres.mean(0), sizes, 0) + 0.7 * np.random.default_rng(0).normal(
        size=(sum(sizes), 2)
    )
    return lambda rg: (rg.PyroTarget(model, torch.tensor(points)), {})


def galaxies(data: Path) -> Case:
    """Three normals as a PyTorch function of (logits, means, log sds)."""

    def case(rg: Any) -> tuple[Any, dict[str, Any]]:
        y = torch.tensor(np.loadtxt(data / "galaxies.csv", skiprows=1) / 1000)
        centre, scale = (torch.tensor(each).repeat_interleave(3) for each in ([0.0, 20, 0], [1.0, 10, 1]))

        def log_prob(x: Tensor) -> Tensor:
            logits, means, log_sds = x[:, None].split(3, 2)
            terms = logits.log_softmax(2) - log_sds - ((y[:, None] - means) * (-log_sds).exp()).square() / 2
            return terms.logsumexp(2).sum(1) - ((x - centre) / scale).square().sum(1) / 2

        return log_prob, {"init": torch.distributions.Independent(torch.distributions.Normal(centre, scale), 1)}

    return case


def timed(case: Case, checkout: Path | None, seed: int) -> dict[str, Any]:
    sys.path[:0] = [] if checkout is None else [str(checkout)]
    import torch_rgess as rg

    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    (target, options), sample = case(rg), rg.sample
    began = time.process_time()
    result = sample(target, **options, seed=seed, device="cpu", progress=False)
    return {
        "copies": f"{getattr(result, 'symmetry_order', 1):,}",
        "evaluations": float(result.num_evaluations),
        "ESS": result.diagnostics["ess_bulk"],
        "CPU seconds": time.process_time() - began,
        "verdict": "converged" if result.converged else "not converged",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds galaxies.csv")
    parser.add_argument("--against", type=Path, help="another checkout, for the galaxies and the five clusters")
    parser.add_argument("--counts", type=int, nargs="*", default=[3, 6, 12], help="of clusters, with 20 points each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=3600, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    compared = {"galaxies": galaxies(options.data), "5 clusters of 10 to 50": in_a_plane([10, 20, 30, 40, 50])}
    cases = compared | {f"{count} clusters of 20": in_a_plane([20] * count) for count in options.counts}
    for name, case in cases.items():
        for checkout in [None, options.against] if options.against and name in compared else [None]:
            run = isolated(partial(timed, case, checkout, options.seed), options.cap)
            rows.append([name, "other" if checkout else "this", *(run.values() if run else [*"----", "over the cap"])])
            print(*rows[-1], flush=True)
    header = ["target", "checkout", "copies", "evaluations", "ESS", "CPU seconds", "verdict"]
    save(options.out, "clusters", rows, table(header, rows))


if __name__ == "__main__":
    main()
