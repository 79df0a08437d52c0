"""Figures 9 to 12: traces, component means and rejections on the litters."""

import torch
from matplotlib.figure import Figure

import torch_rgess as rg
from torch_rgess import problems

from ..markdown import table
from .runs import KERNELS, PROPOSED, Plan, run, run_default, span, variants

DRAWS_PER_ITERATION = 4
ITERATIONS = 500  # the paper does not say


def measure(result: rg.Result) -> list[float]:
    """Over the second half: the error in a mode's mass of ½, switches of mode and rejections for each draw."""
    half = result.draws.shape[1] // 2
    mirrored = (result.draws[:, half:, 1] > result.draws[:, half:, 2]).double()
    rejections = result.sample_stats["rejections"][:, half:].double().mean()
    return [abs(float(mirrored.mean()) - 0.5), float(mirrored.diff().abs().mean()), float(rejections)]


def draw(result: rg.Result, title: str) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic("abc;def;ggg")
    refits = torch.tensor([entry["draws"] for entry in result.history]) / DRAWS_PER_ITERATION
    means = torch.tensor([entry["component_means"] for entry in result.history])
    means = means.take_along_dim(means[..., :1].argsort(1), 1)  # a refit numbers its components anew
    iterations = torch.arange(result.draws.shape[1]) / DRAWS_PER_ITERATION
    for index, (name, trace, mean) in enumerate(zip(("γ", "μ", "v"), "abc", "def", strict=True)):
        panels[trace].plot(iterations, result.draws[:6, :, index].logit().T, ".", markersize=1)
        panels[trace].set_title(f"logit {name}, six chains")
        panels[mean].plot(refits, means[..., index], ".-")
        panels[mean].set_title(f"component means of logit {name}")
    panels["g"].plot(iterations, result.sample_stats["rejections"].double().mean(0), linewidth=0.6)
    panels["g"].set(xlabel="iteration", ylabel="rejections for each draw")
    figure.suptitle(title)
    return figure


def experiment(plan: Plan) -> str:
    problem, rows = problems.litters(), []
    settings = {"components": 2, "refit_every": 20, "draws_per_iteration": DRAWS_PER_ITERATION}
    for name, kernel in [*variants(PROPOSED), ("auto", "rgess")]:
        results = [
            run_default(problem, seed, plan)
            if name == "auto"
            else run(problem, name, kernel, seed, 0, DRAWS_PER_ITERATION * plan.iterations(ITERATIONS), **settings)
            for seed in range(plan.seeds)
        ]
        figures = zip(*map(measure, results), strict=True)
        rows.append([name, KERNELS[kernel], *(span(list(f), d) for f, d in zip(figures, (3, 3, 2), strict=True))])
        if name != "auto":
            picture = draw(results[0], f"{name}, {KERNELS[kernel]} kernel")
            picture.savefig(plan.out / f"litters_{name}_{KERNELS[kernel]}.png", dpi=70)
    return table(["sampler", "kernel", "mass error", "mode switches for each draw", "rejections"], rows)
