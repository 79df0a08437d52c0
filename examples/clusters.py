"""How many clusters? A mixture of `count` normals, whose priors are normalised so that the evidence can choose.

rgess --config-dir examples/conf --multirun target=clusters target.args.count=2,3,4 hydra.sweep.dir=runs/clusters
python examples/clusters.py runs/clusters
"""

import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure

import torch_rgess as rg


def model(y, count):
    centre, spread = y.mean(), y.std()  # the priors take their scale from the data
    weight = pyro.sample("weight", dist.Dirichlet(torch.full((count,), 2.0)))
    with pyro.plate("clusters", count):
        mean = pyro.sample("mean", dist.Normal(centre, 2 * spread))
        sd = pyro.sample("sd", dist.LogNormal((spread / 4).log(), 0.6))
    with pyro.plate("rows", len(y)):
        cluster = pyro.sample("cluster", dist.Categorical(weight))
        pyro.sample("y", dist.Normal(mean[cluster], sd[cluster]), obs=y)


def compare(sweep):
    """Print each run's evidence, and draw it beside the clusters of the best run that converged."""
    runs = [rg.load(path.parent, thin=10) for path in sweep.glob("*/run.json")]
    runs = dict(sorted((run.get_samples()["mean"].shape[1], run) for run in runs))
    for count, run in runs.items():
        verdict = "converged" if run.converged else "NOT converged"
        print(f"{count} clusters: log evidence {run.log_evidence:.3f} ± {run.log_evidence_error:.3f}, {verdict}")
    trusted = [count for count in runs if runs[count].converged]
    if not trusted:
        sys.exit(f"{sweep} holds no run that converged.")
    best = max(trusted, key=lambda count: runs[count].log_evidence)
    if any(run.log_evidence > runs[best].log_evidence for run in runs.values()):
        print(f"A run that did not converge has more evidence, so {best} clusters may not be the best.")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 2])
    for count, run in runs.items():
        left.errorbar(count, run.log_evidence, run.log_evidence_error, fmt="ko", mfc="k" if run.converged else "w")
    left.set(xlabel="clusters (hollow: not converged)", ylabel="log evidence", xticks=list(runs))

    y = torch.tensor(runs[best].to_arviz().observed_data["y"].values)
    grid = torch.linspace(y.min() - y.std() / 2, y.max() + y.std() / 2, 300)
    draws = runs[best].get_samples(relabel=True)  # without it, every cluster would have the same curve
    curves = (draws["weight"] * dist.Normal(draws["mean"], draws["sd"]).log_prob(grid[:, None, None]).exp()).mean(1)
    right.hist(y, 40, density=True, color="0.85")
    right.plot(grid, curves)
    right.set(xlabel="y", yticks=[], title=f"The {best} clusters, relabelled")
    figure.savefig(sweep / "clusters.png", dpi=110)
    print(f"The picture is {sweep / 'clusters.png'}")


if __name__ == "__main__":
    compare(Path(sys.argv[1]))
