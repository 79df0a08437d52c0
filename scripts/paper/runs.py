"""What the three experiments share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch_rgess as rg
from torch_rgess.problems import Problem

CHAINS = 50
PROPOSED = ("em_gmrgess", "vi_gmrgess", "sa_gmrgess", "em_tmrgess")
KERNELS = {"published": "printed", "rgess": "exact"}


@dataclass
class Plan:
    out: Path
    seeds: int
    scale: float  # of the paper's numbers of iterations
    covtype: Path | None

    def iterations(self, paper: int) -> int:
        return max(round(paper * self.scale / 4) * 4, 8)


def variants(names: tuple[str, ...]) -> list[tuple[str, str]]:
    """(sampler, kernel): both kernels for the proposed samplers, and its own for a baseline."""
    return [(name, kernel) for name in names for kernel in (KERNELS if name in PROPOSED else [name])]


def run(problem: Problem, name: str, kernel: str, seed: int, burn_in: int, kept: int, **changes: Any) -> rg.Result:
    """Algorithm 4 as the paper runs it: 50 chains, and adaptation that never stops."""
    sampler = rg.Sampler.named(name, kernel=kernel, keep_adapting=True, **changes)
    lengths = {"warmup_steps": burn_in, "num_samples": kept, "num_chains": CHAINS}
    return rg.sample(problem.target, **problem.options, sampler=sampler, **lengths, seed=seed, progress=False)


def run_default(problem: Problem, seed: int, plan: Plan) -> rg.Result:
    short = {} if plan.scale >= 0.1 else {"num_samples": 8, "exploration": 0.1}
    return rg.sample(problem.target, **problem.options, **short, seed=seed, progress=False)


def span(values: list[float], digits: int) -> str:
    """The mean over the seeds, and their range."""
    mean, low, high = (f"{value:.{digits}f}" for value in (sum(values) / len(values), min(values), max(values)))
    return mean if low == high else f"{mean} ({low} to {high})"
