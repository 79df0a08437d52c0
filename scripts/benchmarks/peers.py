"""Effective draws a second, warm-up and compilation included, beside the peers."""

import argparse
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..markdown import table
from . import cases
from .harness import Gauge, isolated, save, smallest_ess
from .samplers import SAMPLERS

MOST_SECONDS = 1800  # for any run
FIGURES = ("ess_per_second", "steady", "ess_per_evaluation", "error", "seconds", "megabytes")


def measure(case: cases.Case, sampler: str, seed: int, device: str, cap: float) -> dict[str, Any]:
    gauge = Gauge()
    run = SAMPLERS[sampler](case, seed, device, cap)
    seconds, megabytes = gauge.seconds, gauge.megabytes
    ess = smallest_ess(run.draws)
    error, right = case.judge(run.draws.reshape(-1, run.draws.shape[2]))
    steady = run.steady_seconds
    steady = steady() if callable(steady) else steady
    values = ess / seconds, ess / steady, ess / run.evaluations, error, seconds, megabytes
    return {"outcome": "right" if right else "wrong", **dict(zip(FIGURES, map(float, values), strict=True))}


def summarise(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Medians over the seeds, under the outcome that most of them had."""
    outcomes = [run["outcome"] for run in runs]
    outcome = "right" if 2 * outcomes.count("right") > len(runs) else max(("wrong", "over the cap"), key=outcomes.count)
    known = {key: [run[key] for run in runs if not math.isnan(run.get(key, math.nan))] for key in FIGURES}
    return {"outcome": outcome, **{key: float(np.median(values or math.nan)) for key, values in known.items()}}


def draw(results: dict[str, dict[str, dict]], path: Path) -> None:
    figure = Figure(figsize=(11, 2.7 * math.ceil(len(results) / 2)), layout="constrained")
    panels = figure.subplots(math.ceil(len(results) / 2), 2, sharex=True, squeeze=False).flat
    for axes, (target, rows) in zip(panels, results.items(), strict=False):
        for place, (sampler, row) in enumerate(rows.items()):
            right = row["outcome"] == "right"
            if right:
                axes.barh(place, row["ess_per_second"], color="C0" if sampler.startswith("rgess") else "C7")
            text = f" {float(format(row['ess_per_second'], '.3g')):,.0f}" if right else f" {row['outcome']}"
            axes.text(
                max(row["ess_per_second"], 0.3) if right else 0.3,
                place,
                text,
                va="center",
                color="k" if right else "C3",
            )
        axes.set_yticks(range(len(rows)), list(rows))
        axes.set(title=target, xscale="log", xlim=(0.3, 1e7), ylim=(len(rows) - 0.4, -0.6))
    figure.supxlabel("effective draws a second, warm-up and compilation included")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with covtype.data.gz and galaxies.csv")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--targets", nargs="+", default=cases.NAMES, choices=cases.NAMES)
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=SAMPLERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, default=15, help="seconds for emcee and zeus, which have no length")
    parser.add_argument("--long", action="store_true", help="add longer runs, which spread the fixed costs thin")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    records, results = [], {}
    for target in options.targets:
        case, results[target] = getattr(cases, target)(options.data), {}
        for sampler in (name for name in options.samplers if "draws" not in name or options.long):
            runs: list[dict[str, Any]] = []
            for seed in range(options.seeds):
                run = isolated(partial(measure, case, sampler, seed, options.device, options.cap), MOST_SECONDS)
                runs.append(
                    {"target": target, "sampler": sampler, "seed": seed, **(run or {"outcome": "over the cap"})}
                )
                print(runs[-1], flush=True)
                if 2 * sum(each["outcome"] != "right" for each in runs) > options.seeds:
                    break  # the remaining seeds cannot change the outcome
            records += runs
            results[target][sampler] = summarise(runs)
    header = ["target", "sampler", "outcome", "ESS/s", "steady ESS/s", "ESS/evaluation", "error", "seconds", "peak MB"]
    rows = [[target, sampler, *row.values()] for target, each in results.items() for sampler, row in each.items()]
    save(options.out, "peers", records, table(header, rows))
    draw(results, options.out / "peers.png")


if __name__ == "__main__":
    main()
