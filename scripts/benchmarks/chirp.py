"""The bilby plugin beside bilby's default sampler, dynesty, on a chirp whose phase is known only up to half a turn."""

import argparse
import math
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from scipy import special

from ..markdown import table
from .harness import isolated, save

T = np.linspace(0, 1, 256)
RANGES = {"size": (0.0, 3.0), "frequency": (10.0, 30.0), "rate": (0.0, 40.0), "phase": (0.0, 2 * math.pi)}


def cycles(frequency: Any, rate: Any) -> np.ndarray:
    return 2 * np.pi * (frequency * T + rate * T**2 / 2)


def chirp(size: float, frequency: float, rate: float, phase: float) -> np.ndarray:
    """As in a binary's dominant harmonic, the phase enters twice."""
    return size * np.sin(cycles(frequency, rate) + 2 * phase)


Y = chirp(1.0, 18.0, 25.0, 1.0) + np.random.default_rng(0).normal(size=len(T))


class Likelihood(bilby.Likelihood):
    calls = 0

    def log_likelihood(self, parameters: Any = None) -> float:
        Likelihood.calls += 1
        return -0.5 * np.sum((Y - chirp(**{name: parameters[name] for name in RANGES})) ** 2)


def true_log_evidence() -> float:
    """By the midpoint rule about the peak, which holds all but e⁻²⁰ of the mass, with the size integrated exactly."""
    frequency, rate = np.meshgrid(18 + np.linspace(-2, 2, 201), 25 + np.linspace(-4, 4, 201))
    angles, terms = cycles(frequency.reshape(-1, 1), rate.reshape(-1, 1)), []
    for phase in np.arange(64) * np.pi / 64:
        wave = np.sin(angles + 2 * phase)
        root, match = np.sqrt((wave**2).sum(1)), wave @ Y
        within = special.ndtr(3 * root - match / root) - special.ndtr(-match / root)
        terms.append((match / root) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) / root * within / 3 + 1e-300))
    return float(special.logsumexp(terms) + math.log(0.02 / 20 * 0.04 / 40 / 64) - Y @ Y / 2)


def run(sampler: str, seed: int) -> dict[str, float]:
    bilby.core.utils.logger.setLevel("ERROR")
    bilby.core.utils.random.seed(seed)
    priors = {
        k: bilby.prior.Uniform(*ends, boundary="periodic" if k == "phase" else None) for k, ends in RANGES.items()
    }
    quiet = {"progress": False} if sampler == "rgess" else {"print_progress": False, "check_point_plot": False}
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = bilby.run_sampler(Likelihood(), priors, sampler=sampler, outdir=folder, seed=seed, save=False, **quiet)
    return {
        "calls": Likelihood.calls,
        "seconds": time.process_time() - began,
        "log_evidence": result.log_evidence,
        "error": result.log_evidence_err,
        "share": float((np.sin(result.posterior.phase) > 0).mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--cap", type=float, default=3600, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, truth, rows = parser.parse_args(), true_log_evidence(), []
    for seed in options.seeds:
        for sampler in ("rgess", "dynesty"):
            if (got := isolated(partial(run, sampler, seed), options.cap)) is None:
                rows.append([sampler, seed, "over the cap", *"-" * 4])
                continue
            evidence = f"{got['log_evidence'] - truth:+.3f}", f"{got['error']:.3f}"
            rows.append([sampler, seed, got["calls"], got["seconds"], *evidence, f"{got['share']:.3f}"])
            print(*rows[-1], flush=True)
    header = ["sampler", "seed", "calls", "CPU seconds", "log evidence off by", "its stated error", "a mode's share"]
    save(options.out, "chirp", rows, table(header, rows))


if __name__ == "__main__":
    main()
