"""Pyro models with their data. Diamonds and the ordered mixture are posteriordb's, in float64; the rest are made up."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


def observe(distribution: dist.Distribution, y: Tensor) -> None:
    with pyro.plate("rows", len(y)):
        pyro.sample("y", distribution, obs=y)


def normal_mean(y: Tensor) -> None:
    observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 5.0)), 1.0), y)


def logistic(x: Tensor, y: Tensor) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    slopes = pyro.sample("slopes", dist.Normal(0.0, 2.5).expand([x.shape[1]]).to_event(1))
    observe(dist.Bernoulli(logits=intercept + x @ slopes), y)


def hidden_markov(y: Tensor) -> None:
    """Two states, by the forward algorithm in a Python loop."""
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1)).log()
    means = pyro.sample("means", dist.Normal(torch.tensor([3.0, 10.0]), 1.0).to_event(1))
    forward = dist.Normal(means, 1.0).log_prob(y[0])
    for reading in y[1:]:
        forward = (forward[:, None] + moves).logsumexp(0) + dist.Normal(means, 1.0).log_prob(reading)
    pyro.factor("y", forward.logsumexp(0))


def growth(ages: Tensor, y: Tensor) -> None:
    """A curve, with one site for each observation."""
    limit, rate, sd = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("limit", "rate", "sd"))
    for row in pyro.plate("rows", len(y)):
        pyro.sample(f"y_{row}", dist.Normal(limit * (1 - (-rate * ages[row]).exp()), sd), obs=y[row])


def diamonds(x: Tensor, y: Tensor) -> None:
    slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([24]).to_event(1))
    intercept = pyro.sample("intercept", dist.StudentT(3.0, 8.0, 10.0))
    sd = pyro.sample("sd", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    observe(dist.Normal(intercept + (x[:, 1:] - x[:, 1:].mean(0)) @ slopes, sd), y)


def ordered_mixture(y: Tensor) -> None:
    means = pyro.sample("means", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    pyro.factor("prior", dist.Normal(0.0, 2.0).log_prob(means).sum())
    sds = pyro.sample("sds", dist.HalfNormal(2.0).expand([2]).to_event(1))
    share = pyro.sample("share", dist.Beta(5.0, 5.0))
    observe(dist.MixtureSameFamily(dist.Categorical(torch.stack([share, 1 - share])), dist.Normal(means, sds)), y)


def _stored(file: str, names: str, data: Path) -> list[Tensor]:
    torch.set_default_dtype(torch.float64)
    fields = json.loads((data / "posteriordb" / f"{file}.json").read_text())["data"]
    return [torch.tensor(fields[name]).double() for name in names]


def _outcomes(data: Path) -> list[Tensor]:
    x = torch.randn(2000, 9)
    return [x, (x @ torch.randn(9)).sigmoid().bernoulli()]


def _lengths(data: Path) -> list[Tensor]:
    ages = 5 * torch.rand(100)
    return [ages, 2 * (1 - (-ages).exp()) + 0.2 * torch.randn(100)]


CASES: dict[str, tuple[Callable[..., None], Callable[[Path], list[Tensor]]]] = {
    "normal mean": (normal_mean, lambda data: [1 + torch.randn(20)]),
    "logistic regression": (logistic, _outcomes),
    "hidden Markov": (hidden_markov, lambda data: [torch.where(torch.rand(100) < 0.3, 3.0, 9.0) + torch.randn(100)]),
    "growth curve": (growth, _lengths),
    "diamonds": (diamonds, partial(_stored, "diamonds", "XY")),
    "ordered mixture": (ordered_mixture, partial(_stored, "low_dim_gauss_mix", "y")),
}
