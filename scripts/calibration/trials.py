"""Which targets are run, and one run of one. It uses the public interface alone."""

import argparse
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backends import backend
from ..checkouts import Checkout, Record, Records, digest, stop_timer
from .families import FAMILIES, generated
from .families.case import Case
from .judge import NO_ANSWER, Truth, judged, truth_of

HERE = Path(__file__).parent
FORMS = ("torch", "numpy")
NUMPY_DIMENSIONS = 10
COUNT, QUICK_COUNT = 10, 4  # targets of each family
DEVELOPMENT = 10**6  # the numbers below this are for development
SECONDS = 120.0  # of CPU time for one run
# What decides a truth; and with it, a record. The package's own source is the other half of a record's key.
TRUTH_KEY = digest(HERE / "families", HERE / "judge.py", HERE.parent / "backends.py")
KEY = digest(HERE / "families", HERE / "judge.py", HERE / "trials.py", HERE.parent / "backends.py")


class Trial(NamedTuple):
    family: str
    number: int  # of the target, and the run's seed
    form: str
    seconds: float

    def __str__(self) -> str:
        return f"{self.family} {self.number} {self.form}, within {self.seconds:g} s"

    def run(self, checkout: Checkout, folder: Path) -> Record:
        """The truth is kept in ``folder``."""
        case, truths = generated(self.family, self.number), Records(folder / f"truths-{TRUTH_KEY}.jsonl")
        truth = Truth(*truths.get(f"{self.family} {self.number}", lambda: truth_of(case)))
        record = checkout.run(lambda: sampled(case, self.form, self.number, truth), self.seconds)
        return {"family": self.family, "number": self.number, "form": self.form, "outcome": NO_ANSWER} | record


def sampled(case: Case, form: str, seed: int, truth: Truth) -> Record:
    """A run with no options, as a batched torch function in float32 or as a NumPy function of one point."""
    import torch_rgess as rg

    log_prob = case.build(backend(form))
    target: Any = (lambda x: log_prob(x.detach())) if case.hides_gradient else log_prob
    began = time.process_time()
    with np.errstate(all="ignore"):
        target = rg.NumpyTarget(log_prob) if form == "numpy" else target
        result = rg.sample(target, case.dim, bounds=case.bounds, seed=seed, progress=False)
    cost = {"dim": case.dim, "evaluations": result.num_evaluations, "seconds": time.process_time() - began}
    stop_timer()
    return {**judged(result, case, truth), **cost, "warnings": result.warnings}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--count", type=int, default=COUNT, help="targets of each family")
    length.add_argument("--quick", action="store_const", dest="count", const=QUICK_COUNT, help="the first few of each")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--first", type=int, default=0, help=f"a target's number; below {DEVELOPMENT:,} for development")
    fresh = DEVELOPMENT + secrets.randbelow(10**12)
    start.add_argument("--fresh", action="store_const", dest="first", const=fresh, help="from a random first number")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of CPU time, after which a run has no answer")
    parser.add_argument("--out", type=Path, default=Path("results/calibration"), help="where the records are kept")


def chosen(options: argparse.Namespace) -> Iterator[Trial]:
    for number in range(options.first, options.first + options.count):
        for family in options.families:
            for form in options.forms:
                if form == "torch" or generated(family, number).dim <= NUMPY_DIMENSIONS:
                    yield Trial(family, number, form, options.seconds)
