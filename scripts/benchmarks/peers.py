"""CPU seconds to a fixed ESS, warm-up included, beside the peers with and without their compiling."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..markdown import table
from . import cases
from .harness import isolated, on_one_core, save, smallest_ess
from .samplers import PEERS, Run, rgess

SIZES = (2000, 50_000)
MOST_SECONDS = 600  # for any run
OURS = "rgess"


def judged(case: cases.Case, run: Run, size: float, shortens: bool) -> tuple[float, bool]:
    """The seconds to that ESS, and whether the draws are right. A peer's sampling ``shortens`` in proportion."""
    factor = size / smallest_ess(run.draws)
    seconds = run.warmup + run.sampling * (factor if shortens else max(factor, 1))
    return seconds, bool(np.isfinite(seconds)) and case.judge(run.draws.reshape(-1, run.draws.shape[2]))[1]


def measure(case: cases.Case, sampler: str, seed: int, sizes: tuple[int, ...]) -> dict[str, Any]:
    on_one_core()
    run = rgess(case, seed, sizes[0]) if sampler == OURS else PEERS[sampler](case, seed)
    seconds, right = zip(*(judged(case, run, size, sampler != OURS) for size in sizes), strict=True)
    return {"seconds": list(seconds), "right": all(right), "compiling": run.compiling}


def one_seed(case: cases.Case, sampler: str, seed: int) -> dict[str, Any]:
    """Ours makes a run for each size, and a peer one for both."""
    groups = [(size,) for size in SIZES] if sampler == OURS else [SIZES]
    parts = [isolated(partial(measure, case, sampler, seed, sizes), MOST_SECONDS) for sizes in groups]
    if not (ended := [part for part in parts if part]) or len(ended) < len(parts):
        return {"right": False}
    seconds = [each for part in ended for each in part["seconds"]]
    return {**ended[0], "seconds": seconds, "right": all(part["right"] for part in ended)}


def medians(runs: list[dict[str, Any]]) -> np.ndarray | None:
    """``[without and with compiling, sizes]`` over the seeds that were right; None unless most were."""
    right = [[run["seconds"], np.add(run["seconds"], run["compiling"])] for run in runs if run["right"]]
    return np.median(right, 0) if 2 * len(right) > len(runs) else None


def tables(results: dict[str, dict[str, np.ndarray | None]]) -> str:
    def cell(seconds: np.ndarray | None) -> str:
        if seconds is None:
            return "wrong"
        compiling = seconds[1, 0] - seconds[0, 0]
        figures = "; ".join(f"{each:,.0f}" if each >= 10 else f"{each:.2g}" for each in seconds[0])
        return figures + f" (+{compiling:.2g})" * int(compiling > 0)

    ratios = []
    for target, own in results.items():
        ours, peers = own.get(OURS), {name: each for name, each in own.items() if name != OURS and each is not None}
        row = [target]
        for at in ((0, 0), (1, 0), (0, 1), (1, 1)):
            best = min(peers, key=lambda name, at=at, peers=peers: peers[name][at], default=None)
            if best is None or ours is None:
                row.append("wrong" if ours is None else "no peer is right")
            else:
                row.append(f"{ours[at] / peers[best][at]:.2g}, {best}")
        ratios.append(row)
    samplers = list(next(iter(results.values())))
    header = [f"ESS {size:,}{how}" for size in SIZES for how in (", compiled", ", with compiling")]
    seconds = table(["target", *samplers], [[target, *map(cell, own.values())] for target, own in results.items()])
    return f"{seconds}\n\nOur seconds over the best correct peer's:\n\n{table(['target', *header], ratios)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with covtype.data.gz and galaxies.csv")
    parser.add_argument("--targets", nargs="+", default=cases.NAMES, choices=cases.NAMES)
    parser.add_argument("--samplers", nargs="+", default=[OURS, *PEERS], choices=[OURS, *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    records, results = [], {}
    for target in options.targets:
        case, results[target] = getattr(cases, target)(options.data), {}
        for sampler in options.samplers:
            runs: list[dict[str, Any]] = []
            for seed in range(options.seeds):
                runs.append({"target": target, "sampler": sampler, "seed": seed, **one_seed(case, sampler, seed)})
                print(runs[-1], flush=True)
                if 2 * sum(not run["right"] for run in runs) > options.seeds:
                    break  # the remaining seeds cannot change the outcome
            records += runs
            results[target][sampler] = medians(runs)
    save(options.out, "peers", records, tables(results))


if __name__ == "__main__":
    main()
