"""The README's picture, from a default run: ``python -m scripts.picture``."""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_rgess as rg

# Each mode is a Gaussian, bent by its last number: mass, centre, sds, bend.
MODES = torch.tensor(
    [
        [0.5, -3.0, 2.2, 1.5, 0.35, 0.25],
        [0.3, 4.5, -2.5, 0.9, 0.6, -0.3],
        [0.15, -4.0, -4.0, 0.6, 0.6, 0.0],
        [0.05, 5.5, 4.5, 0.15, 0.15, 0.0],
    ],
    dtype=torch.float64,
)
LIMITS = {"xlim": (-8, 8), "ylim": (-7, 7), "xticks": [], "yticks": [], "aspect": "equal"}


def log_prob(x: Tensor) -> Tensor:
    mass, left, up, wide, high, bend = MODES.T
    across = x[:, :1] - left
    squares = (across / wide).square() + ((x[:, 1:] - up - bend * across.square()) / high).square()
    return ((mass / (2 * math.pi * wide * high)).log() - squares / 2).logsumexp(1)


def main() -> None:
    starts = 0.7 * torch.randn(1024, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 4
    result = rg.sample(log_prob, init=starts, seed=0, device="cpu", progress=False)
    figure = Figure(figsize=(11.5, 3.9), layout="constrained")
    first, second, third = figure.subplots(1, 3, subplot_kw=LIMITS)

    grid = torch.cartesian_prod(torch.linspace(-8, 8, 400), torch.linspace(-7, 7, 400)).double()
    for axes in (first, second):
        axes.contourf(
            *grid.T.view(2, 400, 400), log_prob(grid).view(400, 400), [-7, -5, -3.5, 0], colors=["0.9", "0.8", "0.68"]
        )
    first.scatter(*starts.T, s=2, color="k", linewidths=0)
    first.set_title("Every chain starts in one mode")

    turns = torch.linspace(0, 2 * math.pi, 100, dtype=torch.float64)
    rings = result.mixture.means[..., None] + 2 * result.mixture.factors @ torch.stack([turns.cos(), turns.sin()])
    second.plot(*rings[result.mixture.weights > 0.01].permute(1, 2, 0).numpy(), color="C3", linewidth=1)
    second.set_title("Warm-up finds the others and fits them")

    draws, labels = result.draws[:, -8:].flatten(0, 1), result.sample_stats["mode"][:, -8:].flatten()
    third.scatter(*draws.T, s=2, c=np.array(["C0", "C1", "C2", "C4", "C5", "C7"])[labels.clamp_max(5)], linewidths=0)
    for mode in result.modes:
        truth = MODES[(MODES[:, 1:3] - mode.location).norm(dim=1).argmin(), 0]
        x, y = mode.location.tolist()
        third.text(
            min(x, 4.7), y + (2.2 if y < 4 else 1), f"{mode.mass:.3f} (true {truth:.2f})", ha="center", fontsize=9
        )
    third.set_title(f"Draws, masses and a verdict: {'converged' if result.converged else 'not converged'}")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "modes.png", dpi=100)


if __name__ == "__main__":
    main()
