"""Figures 5 and 6: paths and rejection curves on four separated Gaussians."""

import torch
from matplotlib.figure import Figure

import torch_rgess as rg
from torch_rgess import problems

from ..markdown import table
from .runs import KERNELS, Plan, run, run_default, span, variants

FIGURES = {5: (("em_gmrgess", "vi_gmrgess", "sa_gmrgess"), 20.0, 40.0), 6: (("gess", "em_tmrgess"), 5.0, 5.0)}
# The paper adds a diagonal but does not say how much; this is the variance of a mode.
ADDED_DIAGONAL = 10.0
QUARTERS = ("tab:blue", "tab:brown", "tab:orange", "tab:purple")


def measure(result: rg.Result) -> list[float]:
    """Over the second half: modes visited, total variation from equal masses, and rejections for each draw."""
    half = result.draws.shape[1] // 2
    labels = torch.cdist(result.draws[:, half:].flatten(0, 1), torch.tensor(problems.FOUR_MEANS)).argmin(1)
    shares = torch.bincount(labels, minlength=4) / len(labels)
    rejections = result.sample_stats["rejections"][:, half:].double().mean()
    return [float((shares > 0).sum()), float((shares - 0.25).abs().sum() / 2), float(rejections)]


def draw(results: dict[str, rg.Result], title: str) -> Figure:
    figure = Figure(figsize=(2.7 * len(results), 5.4), layout="constrained")
    panels = figure.subplots(2, len(results), sharey="row").T
    for (paths, curve), (label, result) in zip(panels, results.items(), strict=True):
        for part, colour in zip(result.draws.chunk(4, 1), QUARTERS, strict=True):
            paths.plot(part[..., 0].T, part[..., 1].T, color=colour, linewidth=0.25, alpha=0.4)
        paths.plot(*torch.tensor(problems.FOUR_MEANS).T, "k+")
        paths.set(title=label, xlim=(-15, 70), ylim=(-15, 70))
        curve.plot(result.sample_stats["rejections"].double().mean(0), linewidth=0.6)
        curve.set_xlabel("iteration")
    panels[0, 1].set_ylabel("rejections for each draw")
    figure.suptitle(title)
    return figure


def experiment(plan: Plan) -> str:
    rows = []
    for number, (names, mean, variance) in FIGURES.items():
        problem, shown = problems.four_modes(mean, variance), {}
        for name, kernel in [*variants(names), ("auto", "rgess")]:
            results = [
                run_default(problem, seed, plan)
                if name == "auto"
                else run(problem, name, kernel, seed, 0, plan.iterations(500), added_diagonal=ADDED_DIAGONAL)
                for seed in range(plan.seeds)
            ]
            figures = zip(*map(measure, results), strict=True)
            kind = KERNELS.get(kernel, "exact")
            rows.append([number, name, kind, *(span(list(f), d) for f, d in zip(figures, (1, 3, 2), strict=True))])
            if name != "auto":
                shown[f"{name}, {kind}"] = results[0]
        title = f"Start N(({mean:g}, {mean:g}), {variance:g} I); the run's quarters are blue, brown, orange, purple"
        draw(shown, title).savefig(plan.out / f"figure_{number}.png", dpi=70)
    return table(["figure", "sampler", "kernel", "modes visited", "mass error", "rejections"], rows)
