"""How busy two workers are kept by calls of uneven length: sleeps that are log-normal, with a tenfold spread."""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import torch_rgess as rg

from ..markdown import table
from .harness import save

WORKERS = 2


def busy_share(dim: int, seconds: float, cap: int | None, **where: object) -> list[float]:
    """The calls, and their time as a share of the workers' from the first call to the last."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "calls"

        def log_prob(x: np.ndarray) -> float:
            began = time.time()
            time.sleep(np.random.default_rng().lognormal(-0.32, 0.8) * seconds)
            with log.open("a") as file:
                print(began, time.time(), file=file)
            return -np.square((x - 0.4) / 0.02).sum() / 2

        target = rg.NumpyTarget(log_prob, vectorize=False, **where)
        rg.sample(target, bounds=[(0, 1)] * dim, stop=rg.Stop(evaluations=cap), seed=0, progress=False)
        starts, ends = np.loadtxt(log).T
    return [len(starts), (ends - starts).sum() / (WORKERS * (ends.max() - starts.min()))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0.02, help="the mean length of a call")
    parser.add_argument("--cap", type=int, help="on the calls")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.SamplingWarning)
    settings = options.dim, options.seconds, options.cap
    rows = [["workers=2", *busy_share(*settings, workers=WORKERS)]]
    with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
        rows.append(["multiprocessing.Pool", *busy_share(*settings, pool=pool)])
    save(options.out, "workers", rows, table(["pool", "calls", "busy share"], rows))


if __name__ == "__main__":
    main()
