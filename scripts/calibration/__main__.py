"""Run the default sampler on generated targets, and count its outcomes. It uses the public interface alone."""

import argparse
import json
import time
import warnings
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

import torch_rgess as rg

from ..markdown import table
from .mixtures import needles, nested, separate, skewed, unequal
from .sinusoids import ripples, signals

FAMILIES = {make.__name__: make for make in (separate, unequal, nested, skewed, ripples, signals, needles)}
MASS_TOLERANCE, EVIDENCE_TOLERANCE = 0.03, 0.05
THRIFTY_DIMENSIONS = 10
OUTCOMES = {(True, True): "right", (False, False): "flagged", (True, False): "false alarm"}
OUTCOMES[False, True] = "wrong but converged"


def trial(family: str, number: int, thrifty: bool = False) -> dict[str, Any] | None:
    """Target ``number`` of a family, sampled with that seed. None if it is too large for a thrifty run."""
    case = FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), number]))
    target, options = case.log_prob, case.options
    if thrifty and case.dim > THRIFTY_DIMENSIONS:
        return None
    if thrifty:  # what a function of one point gets, but in batches, which saves this benchmark hours
        target = rg.NumpyTarget(lambda x: case.log_prob(torch.from_numpy(x)).numpy(), vectorize=True)
        options = {**options, "sampler": rg.Sampler(thrifty=True)}
    began = time.perf_counter()
    result = rg.sample(target, **options, seed=number, dtype=torch.float64, device="cpu", progress=False)
    seconds = time.perf_counter() - began
    mass_error, evidence_error = case.mass_error(result.draws.flatten(0, 1)), result.log_evidence - case.log_evidence
    right = mass_error < MASS_TOLERANCE and abs(evidence_error) < EVIDENCE_TOLERANCE
    return {
        "family": family,
        "number": number,
        "dim": case.dim,
        "modes": case.modes,
        "outcome": OUTCOMES[right, result.converged],
        "mass_error": mass_error,
        "evidence_error": evidence_error,
        "stated_error": result.log_evidence_error,
        "evaluations": result.num_evaluations,
        "seconds": seconds,
        "warnings": result.warnings,
    }


def tabulate(records: list[dict[str, Any]]) -> str:
    groups = {family: [each for each in records if each["family"] == family] for family in FAMILIES}
    groups["all but needles"] = [each for each in records if each["family"] != "needles"]
    rows = []
    for name, group in groups.items():
        if group:
            counts = Counter(each["outcome"] for each in group)
            covered = sum(abs(each["evidence_error"]) < 2 * each["stated_error"] for each in group)
            cost = float(median(each["evaluations"] for each in group))
            rows.append([name, len(group), *(counts[outcome] for outcome in OUTCOMES.values()), covered, cost])
    return table(["family", "targets", *OUTCOMES.values(), "evidence within 2 errors", "median evaluations"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=[*FAMILIES][:-1])
    parser.add_argument("--first", type=int, default=0, help="the number of each family's first target")
    parser.add_argument("--count", type=int, default=34, help="targets of each family")
    parser.add_argument("--thrifty", action="store_true", help="as costly black boxes, up to 10 dimensions")
    parser.add_argument("--out", type=Path, help="a run goes on from this")
    options = parser.parse_args()
    options.out = options.out or Path(f"results/calibration{'_thrifty' * options.thrifty}.jsonl")
    warnings.simplefilter("ignore", rg.SamplingWarning)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()
    done = {(each["family"], each["number"]): each for each in map(json.loads, options.out.read_text().splitlines())}
    wanted = [(family, options.first + number) for number in range(options.count) for family in options.families]
    for key in wanted:
        if key not in done and (record := trial(*key, options.thrifty)):
            done[key] = record
            with options.out.open("a") as file:
                print(json.dumps(done[key]), file=file)
    print(tabulate([done[key] for key in wanted if key in done]))


if __name__ == "__main__":
    main()
