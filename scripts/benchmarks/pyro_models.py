"""Each Pyro model that a script passes to ``rg.sample``, beside Pyro's NUTS."""

import argparse
import contextlib
import io
import math
import runpy
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyro
import torch

import torch_rgess as rg

from ..markdown import table
from .harness import Gauge, isolated, nuts_chain, save, smallest_ess


def collect(script: Path) -> list[rg.PyroTarget]:
    """Run the script with ``rg.sample`` replaced by a function that notes its target and raises."""
    targets = []

    def note(target: Any, *_: Any, **__: Any) -> None:
        targets.append(target)
        raise InterruptedError

    with (
        mock.patch.object(rg, "sample", note),
        mock.patch.multiple(sys, argv=[str(script)], path=[str(script.parent), *sys.path], dont_write_bytecode=True),
        contextlib.suppress(InterruptedError, SystemExit),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        runpy.run_path(str(script), run_name="__main__")
    return [target for target in targets if isinstance(target, rg.PyroTarget)]


def ours(target: rg.PyroTarget, device: str, threads: int, stop: rg.Stop | None) -> dict[str, Any]:
    torch.set_num_threads(threads)
    gauge = Gauge()
    result = rg.sample(target, stop=stop, seed=0, device=device, progress=False)
    return {"seconds": gauge.seconds, "ess": smallest_ess(result.draws.numpy()), "converged": result.converged}


def uniform_start(site: dict[str, Any]) -> torch.Tensor:
    """Pyro's default start, without the draw from the prior that it makes for the shape, as a flat one has none."""
    transform = torch.distributions.biject_to(site["fn"].support)
    return transform(4 * torch.rand(transform.inverse_shape(torch.Size(site["fn"].shape()))) - 2)


def nuts(target: rg.PyroTarget, cap: float) -> dict[str, Any] | None:
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)  # as MCMC does
    options = {"full_mass": True, "init_strategy": uniform_start, "max_plate_nesting": 2}
    kernel, began = pyro.infer.NUTS(partial(target.model, **target.kwargs), **options), time.perf_counter()
    if (chain := nuts_chain(kernel, 150, cap, *target.args)) is None:
        return None
    seconds, (draws, steady) = time.perf_counter() - began, chain
    rows = [torch.cat([kernel.transforms[k].inv(v).reshape(-1) for k, v in params.items()]) for params in draws]
    return {"warmup": seconds - steady, "rate": smallest_ess(torch.stack(rows).detach().numpy()[None]) / steady}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", type=Path)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cap", type=float, default=30, help="seconds for NUTS on each model")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    threads, rows = torch.get_num_threads(), []
    torch.set_num_threads(1)  # a thread pool, once started, does not survive a fork
    for target in collect(options.script):
        full, soon = (
            isolated(partial(ours, target, options.device, threads, stop), 600) for stop in (None, rg.Stop(ess=1000))
        )
        assert full is not None and soon is not None
        peer = isolated(partial(nuts, target, options.cap), 2 * options.cap) or {"warmup": math.nan, "rate": math.nan}
        rate = full["ess"] / full["seconds"]
        times = soon["seconds"] if soon["converged"] else "not converged", peer["warmup"] + 1000 / peer["rate"]
        rows.append([target.model.__name__, rate, peer["rate"], rate / peer["rate"], *times])
        print(rows[-1], flush=True)
    header = ["model", "ESS/s", "NUTS steady ESS/s", "ratio", "seconds to a converged ESS of 1,000", "NUTS seconds"]
    median = np.nanmedian([row[3] for row in rows])
    save(options.out, "pyro_models", rows, f"{table(header, rows)}\n\nMedian ratio: {median:.0f}")


if __name__ == "__main__":
    main()
