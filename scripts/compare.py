"""Compare two versions of the package: outcomes, evaluations and CPU seconds, from runs that alternate between them.

It covers the calibration's targets and those of docs/speed.md. Ratios are of the new version over the old.
"""

import argparse
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from .benchmarks.default_runs import RUNS
from .calibration import trials
from .calibration.judge import OUTCOMES
from .checkouts import ROOT, Checkout, Record, Records, digest
from .markdown import table

RESOLUTION = 0.05  # a target's seeds go on until the 95% interval of its ratio of seconds is within this
LEAST_SEEDS, MOST_SEEDS = 4, 200
SECONDS = 1800.0  # of CPU time, for one run of docs/speed.md

Pair = Sequence[Record]  # the old version's, and the new one's


class Ratio(NamedTuple):
    """The geometric mean over pairs of runs that both ended, with the half-width of its 95% interval in logs."""

    value: float
    margin: float

    @classmethod
    def of(cls, pairs: list[Pair], key: str) -> "Ratio":
        logs = np.log([new[key] / old[key] for old, new in pairs if old.get(key, 0) > 0 and new.get(key, 0) > 0])
        if len(logs) < 2:
            return cls(math.exp(logs[0]) if len(logs) else math.nan, math.inf)
        return cls(math.exp(logs.mean()), float(stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs)))

    @property
    def resolved(self) -> bool:
        return self.margin <= math.log1p(RESOLUTION)

    def __str__(self) -> str:
        return "-" if math.isnan(self.value) else f"{self.value:.3f} ± {self.value * self.margin:.3f}"


def alternated(run: Callable[[Checkout], Record], checkouts: Sequence[Checkout], turn: int) -> Pair:
    """The versions go first by turns, so that a drift in the machine's speed favours neither."""
    order = (0, 1) if turn % 2 == 0 else (1, 0)
    records = {which: run(checkouts[which]) for which in order}
    return records[0], records[1]


def until_resolved(pair_for: Callable[[int], Pair], most: int) -> list[Pair]:
    """Seeds come two at a time, one in each order."""
    pairs: list[Pair] = []
    for seed in range(most):
        pairs.append(pair_for(seed))
        hopeless = all(any("failure" in record for record in pair) for pair in pairs)
        if len(pairs) >= LEAST_SEEDS and seed % 2 and (hopeless or Ratio.of(pairs, "seconds").resolved):
            break
    return pairs


def timed(name: str, data: Path, seed: int, checkout: Checkout) -> Record:
    def work() -> Record:
        import torch_rgess as rg

        run, began = RUNS[name](rg, data), time.process_time()
        result = run(seed)
        figures = {"seconds": time.process_time() - began, "evaluations": result.num_evaluations}
        return figures | {"ess": result.diagnostics["ess_bulk"], "converged": result.converged}

    return checkout.run(work, SECONDS)


def calibration_tables(pairs: list[Pair]) -> str:
    rows = []
    for form in trials.FORMS:
        if group := [pair for pair in pairs if pair[0]["form"] == form]:
            old, new = (Counter(record["outcome"] for record in side) for side in zip(*group, strict=True))
            counts = [f"{old[outcome]} → {new[outcome]}" for outcome in OUTCOMES]
            rows.append([form, len(group), *counts, Ratio.of(group, "evaluations"), *_seconds(group)])
    changes = [
        f"- {old['family']} {old['number']}, {old['form']}: {old['outcome']} → {new['outcome']}"
        for old, new in pairs
        if old["outcome"] != new["outcome"]
    ]
    return "\n".join([table(["form", "targets", *OUTCOMES, "evaluations", *_SECONDS], rows), "", *changes])


def speed_table(by_target: dict[str, list[Pair]]) -> str:
    rows = []
    for name, pairs in by_target.items():
        converged = " → ".join(str(sum(each.get("converged", 0) for each in side)) for side in zip(*pairs, strict=True))
        rows.append(
            [name, len(pairs), converged, Ratio.of(pairs, "ess"), Ratio.of(pairs, "evaluations"), *_seconds(pairs)]
        )
    failures = {
        f"- {name}: {record['failure']}": None
        for name, pairs in by_target.items()
        for pair in pairs
        for record in pair
        if "failure" in record
    }
    return "\n".join([table(["target", "seeds", "converged", "ESS", "evaluations", *_SECONDS], rows), "", *failures])


_SECONDS = ("CPU seconds", f"resolves {RESOLUTION:.0%}")


def _seconds(pairs: list[Pair]) -> tuple[Any, str]:
    ratio = Ratio.of(pairs, "seconds")
    return ratio, "yes" if ratio.resolved else "no"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", help="a git revision, or a folder that holds the package")
    parser.add_argument("new", nargs="?", default=ROOT, help="likewise; by default, this working tree")
    parser.add_argument("--data", type=Path, default=Path(), help="the folder that docs/speed.md calls DIR")
    parser.add_argument(
        "--targets", nargs="*", choices=RUNS, default=list(RUNS), help="of docs/speed.md", metavar="NAME"
    )
    parser.add_argument("--most-seeds", type=int, default=MOST_SEEDS, help="for one of those")
    trials.add_arguments(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    checkouts = Checkout(options.old), Checkout(options.new)
    instrument = digest(Path(__file__), ROOT / "scripts" / "benchmarks") + trials.KEY
    kept = Records(options.out / f"pairs-{checkouts[0].key}-{checkouts[1].key}-{instrument}.jsonl")

    def pair(label: str, run: Callable[[Checkout], Record], turn: int) -> Pair:
        print(label, file=sys.stderr)
        return kept.get(label, partial(alternated, run, checkouts, turn))

    def seeded(name: str, seed: int) -> Pair:
        return pair(f"{name}, seed {seed}", partial(timed, name, options.data, seed), seed)

    print(f"Source {checkouts[0].key} → {checkouts[1].key}.\n", flush=True)
    chosen = enumerate(trials.chosen(options))
    if pairs := [pair(str(trial), partial(trial.run, folder=options.out), turn) for turn, trial in chosen]:
        print(f"On --first {options.first} --count {options.count}:\n\n{calibration_tables(pairs)}\n", flush=True)
    if options.targets:
        print(
            speed_table({name: until_resolved(partial(seeded, name), options.most_seeds) for name in options.targets})
        )


if __name__ == "__main__":
    main()
