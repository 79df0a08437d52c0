"""Table 1 and Figure 7: test accuracy, time and traces of logistic regression on CoverType."""

import time

import pyro
import torch
from matplotlib.figure import Figure
from pyro.infer import MCMC, NUTS

from torch_rgess import problems

from ..markdown import table
from .runs import KERNELS, PROPOSED, Plan, run, run_default, span, variants

REPORTED = {
    "em_gmrgess": 0.585,
    "vi_gmrgess": 0.570,
    "sa_gmrgess": 0.581,
    "em_tmrgess": 0.592,
    "gess": 0.571,
    "random_walk": 0.418,
    "NUTS": 0.566,
}


def one(problem: problems.Problem, name: str, kernel: str, seed: int, plan: Plan) -> tuple[torch.Tensor, float]:
    """The kept draws, and milliseconds for each iteration of all the chains."""
    began = time.perf_counter()
    if name == "NUTS":  # in Stan's place
        half = plan.iterations(500)
        pyro.set_rng_seed(seed)
        nuts = NUTS(potential_fn=lambda params: -problem.target(params["beta"][None])[0])
        mcmc = MCMC(nuts, half, half, {"beta": problem.options["init"].sample()}, disable_progbar=True)
        mcmc.run()
        return mcmc.get_samples(group_by_chain=True)["beta"], 500 * (time.perf_counter() - began) / half
    if name == "auto":
        draws = run_default(problem, seed, plan).draws
        return draws, 1000 * (time.perf_counter() - began) / draws.shape[1]
    half = plan.iterations(20_000 if name == "random_walk" else 5000)
    changes = {"step_variance": 10.0, "refit_every": 2 * half} if name == "random_walk" else {}
    return run(problem, name, kernel, seed, half, half, **changes).draws, 500 * (time.perf_counter() - began) / half


def experiment(plan: Plan) -> str:
    if plan.covtype is None:
        return "Skipped: give the data as --covtype covtype.data.gz (https://doi.org/10.24432/C50K5N)."
    problem, (train, test) = problems.covtype(plan.covtype), problems.covtype_split(plan.covtype)
    runs = variants((*PROPOSED, "gess", "random_walk", "NUTS", "auto"))
    rows, figure = [], Figure(figsize=(13, 7.5), layout="constrained")
    for axes, (name, kernel) in zip(figure.subplots(3, 4).flat, runs, strict=True):
        draws, times = zip(*(one(problem, name, kernel, seed, plan) for seed in range(plan.seeds)), strict=True)
        scores = [problems.accuracy(test, each.mean((0, 1))) for each in draws]
        kind = KERNELS.get(kernel, "exact")
        reported = f"{REPORTED[name]:.3f}" if name in REPORTED else "-"
        rows.append([name, kind, reported, span(scores, 3), sum(times) / len(times)])
        axes.plot(draws[0][0], linewidth=0.5)
        axes.set_title(f"{name}, {kind}")
    figure.supxlabel("iteration after burn-in, on one chain; a colour for each coefficient")
    figure.savefig(plan.out / "figure_7.png", dpi=70)
    rows.append(
        ["maximum likelihood", "-", "-", f"{problems.accuracy(test, problems.maximum_likelihood(train)):.3f}", "-"]
    )
    return table(["sampler", "kernel", "paper's accuracy", "accuracy", "ms for each iteration"], rows)
