"""How often default runs are right, and whether they say so, on two hard targets."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

import torch_rgess as rg

from ..markdown import table
from .harness import save

sample = partial(rg.sample, progress=False, dtype=torch.float64)


def funnel(seed: int) -> tuple[rg.Result, float, bool]:
    """Neal's, in 10-D. Right: the sd of the log variance is within 10% of 3."""
    result = sample(
        lambda x: -(x[:, 0] ** 2) / 18 - 4.5 * x[:, 0] - x[:, 1:].square().sum(1) * (-x[:, 0]).exp() / 2, 10, seed=seed
    )
    sd = float(result.draws[..., 0].std())
    return result, sd, abs(sd - 3) < 0.3


def narrow_modes(seed: int) -> tuple[rg.Result, float, bool]:
    """Sds 1, 0.7 and 0.5 in 16-D, with new means from N(0, 9I) for each seed. Right: masses within 0.02."""
    means = 3 * torch.randn(3, 16, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    weights, sds = means.new_tensor([0.6, 0.3, 0.1]), means.new_tensor([[1.0], [0.7], [0.5]])
    target = MixtureSameFamily(Categorical(weights), Independent(Normal(means, sds), 1))
    result = sample(target.log_prob, 16, seed=seed, num_samples=32)
    labels = torch.cdist(result.draws.flatten(0, 1), means).argmin(1)
    error = float((torch.bincount(labels, minlength=3) / len(labels) - weights).abs().sum() / 2)
    return result, error, error < 0.02


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    warnings.simplefilter("ignore", rg.SamplingWarning)
    rows = []
    for name, trial, seeds in [
        ("funnel: sd of the scale", funnel, 10),
        ("narrow modes: mass error", narrow_modes, 30),
    ]:
        runs = [(figure, right, result.converged) for result, figure, right in map(trial, range(seeds))]
        figures = [run[0] for run in runs]
        counts = sum(run[1] for run in runs), sum(run[2] for run in runs), sum(run[2] and not run[1] for run in runs)
        rows.append([name, f"{min(figures):.3f} to {max(figures):.3f}", seeds, *counts])
    header = ["target and figure", "range", "seeds", "right", "converged", "converged but not right"]
    save(parser.parse_args().out, "hard_targets", rows, table(header, rows))


if __name__ == "__main__":
    main()
