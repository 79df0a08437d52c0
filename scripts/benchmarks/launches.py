"""What the warm-up of the README's Pyro model asks of a GPU, counted on a stand-in for one."""

import argparse
from collections import Counter
from pathlib import Path
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

import torch_rgess as rg
from torch_rgess.engine.driver import Driver

from ..markdown import table
from .stand_in import StandIn

KINDS = ("launches", "reads", "uploads", "captures", "replays")
Y = (4.2, 3.7, 4.4, 3.9, 4.1)


def model(y: torch.Tensor) -> None:
    root = pyro.sample("root", dist.Normal(0.0, 3.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(root**2, noise), obs=y)


def warmup_counts(graphs: bool, seed: int, warmup_steps: int | None = None) -> Counter[str]:
    """From the call of ``sample`` to its first draw. A run that is only to be captured launches nothing."""
    draw, counts = Driver._draw, Counter()

    def first_draw(*arguments: object) -> object:
        counts.update(() if counts else gpu.counts)
        return draw(*arguments)

    with StandIn(graphs) as gpu, mock.patch.object(Driver, "_draw", first_draw):
        target = rg.PyroTarget(model, torch.tensor(Y, dtype=torch.float32))
        gpu.count()
        rg.sample(target, num_samples=20, warmup_steps=warmup_steps, seed=seed, progress=False, device="cpu")
    return counts


def main() -> None:
    from .harness import save

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    for graphs in (False, True):
        for seed in range(options.seeds):
            counts = warmup_counts(graphs, seed)
            rows.append(["yes" if graphs else "no", seed, *(counts[kind] for kind in KINDS)])
    save(options.out, "launches", rows, table(["graphs", "seed", *KINDS], rows))


if __name__ == "__main__":
    main()
