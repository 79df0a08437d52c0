"""How far each kernel moves chains that start at exact draws from N(0, 1)."""

import math

import torch

import torch_rgess as rg

from ..markdown import table
from .runs import KERNELS, Plan


def experiment(plan: Plan) -> str:
    count = plan.iterations(100_000)
    start = torch.randn(count, 1, generator=torch.Generator().manual_seed(0))
    rows = [["truth", "-", "0", f"{math.erfc(0.5**0.5) / 2:.4f}"]]
    for df in (None, 4.0):
        mixture = rg.Mixture([0.5, 0.5], [[-1.0], [1.5]], [[[1.0]], [[0.25]]], df)
        for kernel, kind in KERNELS.items():
            options = {"mixture": mixture, "kernel": kernel, "warmup_steps": 0, "num_samples": 50, "progress": False}
            end = rg.sample(lambda x: -0.5 * x[:, 0] ** 2, init=start, seed=0, **options).draws[:, -1, 0]
            figures = [f"{v.mean():.4f} ± {v.std() / count**0.5:.4f}" for v in (end, (end > 1).double())]
            rows.append([kind, "Gaussian" if df is None else f"Student-t, ν = {df:g}", *figures])
    return table(["kernel", "components", "mean", "P(x > 1)"], rows)
