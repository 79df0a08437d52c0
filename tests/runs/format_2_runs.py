"""The calls that wrote the folders in ``format_2``, under the release of that format. Never change them."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torch_rgess as rg

EFFECTS, ERRORS = [2.8, 0.8, -0.3, 0.7], [1.5, 1.0, 1.6, 1.1]


def two_modes(x):
    """Of mass 0.731 and 0.269; x[1] is a standard normal."""
    return torch.logaddexp(-((x[:, 0] - 4) ** 2) / 2, -((x[:, 0] + 4) ** 2) / 2 - 1) - x[:, 1] ** 2 / 2


def centred_schools():
    mean, sd = pyro.sample("mean", dist.Normal(0.0, 2.0)), pyro.sample("sd", dist.LogNormal(0.0, 0.7))
    with pyro.plate("schools", 4):
        effects = pyro.sample("effects", dist.Normal(mean, sd))
        pyro.sample("y", dist.Normal(effects, torch.tensor(ERRORS)), obs=torch.tensor(EFFECTS))


def exchangeable(x):
    """One coordinate is N(-3, 1) and the other N(4, 1), in either order."""
    centre = x.new_tensor([-3.0, 4.0])
    return torch.logaddexp(-(x - centre).square().sum(1) / 2, -(x.flip(1) - centre).square().sum(1) / 2)


def logistic(x):
    return -(x + 2 * torch.nn.functional.softplus(-x)).sum(1)


def one_point(x):
    return -np.sum((x - 1) ** 2) / 2, x[0] - x[1]


# name -> torch's default dtype, and the arguments of rg.sample
RUNS = {
    "float32": (torch.float32, {"target": two_modes, "dim": 2}),
    "centred": (torch.float64, {"target": rg.PyroTarget(centred_schools)}),
    "symmetric": (torch.float64, {"target": exchangeable, "dim": 2}),
    "gradient": (torch.float64, {"target": logistic, "dim": 3, "sampler": rg.Sampler(gradients=True)}),
    "few_calls": (torch.float32, {"target": rg.NumpyTarget(one_point), "bounds": [(-9, 11)] * 2}),
    "warming_up": (torch.float32, {"target": two_modes, "dim": 2}),
}
CHAINS, DRAWS = 16, 24
