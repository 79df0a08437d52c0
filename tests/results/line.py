"""A line through the origin, whose slope is conjugate."""

import pyro
import pyro.distributions as dist
import torch

import torch_rgess as rg
from tests.support import sample

X, Y = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64), torch.tensor([2.1, 3.9, 6.0], dtype=torch.float64)
VARIANCE = 1 / (1 / 100 + float(X @ X) / 0.25)
MEAN = VARIANCE * float(X @ Y) / 0.25
SMALL = {"num_chains": 128, "num_samples": 40, "exploration": 0.1}


def line(x, y=None, noise=0.5):
    mean = pyro.deterministic("mean", pyro.sample("slope", dist.Normal(0.0, 10.0)) * x)
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def fit(noise=0.5, y=Y, **options):
    return sample(rg.PyroTarget(line, X, y, noise), **{**SMALL, **options})


def log_evidence(noise):
    return float(dist.MultivariateNormal(0 * X, 100 * X.outer(X) + noise**2 * torch.eye(3)).log_prob(Y))
