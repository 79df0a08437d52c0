"""Small random Pyro models, each with its posterior density written again in NumPy and SciPy, in float64.

A model has a location, a scale and a probability, and then two or three parts that use them. Data are float32.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy import special, stats

PARTS = []


def part(make):
    """``make(rng, name)`` gives a function that runs the Pyro sites, and one for their log-density, of (mu, sd, p)."""
    PARTS.append(make)
    return make


def data(values):
    """As the user holds it, and the very same numbers in float64."""
    tensor = torch.tensor(np.asarray(values), dtype=torch.float32)
    return tensor, tensor.double().numpy()


def observe(rng, name, distribution, y, seen):
    """Under one of the ways to write a mask over rows."""
    way, mask = rng.integers(4), torch.from_numpy(seen)

    def run(*parameters):
        rows = distribution(*parameters)
        if way == 0:
            return pyro.sample(name, rows.expand([len(y)]).mask(mask).to_event(1), obs=y)
        if way == 1:
            return pyro.sample(name, rows.expand([int(mask.sum())]).to_event(1), obs=y[mask])
        with pyro.plate(f"{name}_rows", len(y)), poutine.mask(mask=mask if way == 2 else torch.tensor(True)):
            return pyro.sample(name, rows if way == 2 else rows.mask(mask), obs=y)

    return run


def some_rows(rng, count):
    return np.r_[True, rng.random(count - 1) < 0.7]


@part
def large_offset(rng, name):
    offset, count = float(10 ** rng.integers(0, 6)), int(rng.choice([4, 100]))
    (y, exact), seen = data(offset + rng.normal(size=count)), some_rows(rng, count)
    run = observe(rng, name, lambda mu, sd, p: dist.Normal(offset + mu, sd), y, seen)
    return run, lambda mu, sd, p: stats.norm.logpdf(exact[seen], offset + mu, sd).sum()


@part
def edge(rng, name):
    """A density that is finite beyond an edge which the location sets. A masked datum lies beyond it."""
    seen, kind = some_rows(rng, 5), rng.integers(4)
    y, exact = data(np.where(seen, 0.5 + rng.exponential(size=5), -30.0))
    shift = dist.transforms.AffineTransform
    distribution, truth = [
        (lambda mu, sd, p: dist.TransformedDistribution(dist.Exponential(1 / sd), shift(mu, 1.0)), stats.expon),
        (
            lambda mu, sd, p: dist.TransformedDistribution(dist.HalfCauchy(1.0), [shift(0.0, sd), shift(mu, 1.0)]),
            stats.halfcauchy,
        ),
        (lambda mu, sd, p: dist.Uniform(mu, mu + 10 + sd), None),
        (lambda mu, sd, p: dist.TransformedDistribution(dist.Pareto(sd, 2.0), shift(mu - sd, 1.0)), None),
    ][kind]

    def log_density(mu, sd, p):
        frozen = truth(mu, sd) if truth else stats.uniform(mu, 10 + sd) if kind == 2 else stats.pareto(2, mu - sd, sd)
        return frozen.logpdf(exact[seen]).sum()

    return observe(rng, name, distribution, y, seen), log_density


@part
def residual(rng, name):
    """What is observed moves with the latents, and its support is fixed."""
    y, exact = data(0.5 + rng.exponential(size=3))

    def run(mu, sd, p):
        pyro.sample(name, dist.Exponential(1 / sd).expand([3]).to_event(1), obs=y - mu)

    return run, lambda mu, sd, p: stats.expon(mu, sd).logpdf(exact).sum()


@part
def counts(rng, name):
    total = int(10 ** rng.uniform(0.5, 7))
    seen = rng.choice([total, rng.binomial(total, rng.uniform(0.2, 0.8))]) if total < 50 else rng.binomial(total, 0.3)

    def run(mu, sd, p):
        pyro.sample(name, dist.Binomial(total, p), obs=torch.tensor(float(seen)))

    return run, lambda mu, sd, p: stats.binom.logpmf(seen, total, p)


@part
def probability_out_of_range(rng, name):
    """Without validation, torch clamps it."""
    y, exact = data(np.ones(int(rng.integers(1, 6))))

    def run(mu, sd, p):
        pyro.sample(name, dist.Bernoulli(0.5 + 0.4 * mu).expand([len(y)]).to_event(1), obs=y)

    return run, lambda mu, sd, p: stats.bernoulli.logpmf(exact, 0.5 + 0.4 * mu).sum()


@part
def mixture(rng, name):
    count = int(rng.choice([2, 12]))
    (y, exact), seen = data(rng.normal(size=count) + 3 * rng.integers(2, size=count)), some_rows(rng, count)

    def run(mu, sd, p):
        with pyro.plate(f"{name}_rows", count), poutine.mask(mask=torch.from_numpy(seen)):
            pyro.sample(name, dist.Normal(mu + 3 * pyro.sample(f"{name}_own", dist.Bernoulli(0.3)), sd), obs=y)

    def log_density(mu, sd, p):
        return special.logsumexp(stats.norm.logpdf(exact[seen, None], [mu, mu + 3], sd), 1, [0.7, 0.3]).sum()

    return run, log_density


@part
def used_outside_its_plate(rng, name):
    count, way = int(rng.integers(2, 5)), rng.integers(2)
    (weights, exact), seen = data(rng.normal(size=count)), float(np.float32(rng.normal()))

    def run(mu, sd, p):
        with pyro.plate(f"{name}_terms", count):
            on = pyro.sample(f"{name}_on", dist.Bernoulli(0.4))
        total = (on * weights) @ torch.ones(count) if way else (on * weights).sum(-1, keepdim=on.dim() > 1)
        pyro.sample(name, dist.Normal(mu + total, sd), obs=torch.tensor(seen))

    def log_density(mu, sd, p):
        on = np.array(list(itertools.product((0, 1), repeat=count)))
        return special.logsumexp(stats.bernoulli.logpmf(on, 0.4).sum(1) + stats.norm.logpdf(seen, mu + on @ exact, sd))

    return run, log_density


@part
def one_count_bounds_another(rng, name):
    top, falling, seen = int(rng.integers(2, 4)), rng.integers(2), float(rng.integers(3))

    def run(mu, sd, p):
        n = pyro.sample(f"{name}_n", dist.Categorical(torch.ones(top + 1)))
        k = pyro.sample(f"{name}_k", dist.Binomial(top - n if falling else n, 0.1 + 0.8 * p))
        pyro.sample(name, dist.Normal(k + mu, 0.5), obs=torch.tensor(seen))

    def log_density(mu, sd, p):
        n, k = np.mgrid[: top + 1, : top + 1]
        terms = stats.binom.logpmf(k, n, 0.1 + 0.8 * p) + stats.norm.logpdf(seen, k + mu, 0.5)
        return special.logsumexp(terms) - np.log(top + 1)

    return run, log_density


@part
def discrete_edge(rng, name):
    """Each state has a support of its own."""
    y, exact = data(rng.uniform(0.5, 2.5, 3))

    def run(mu, sd, p):
        state = pyro.sample(f"{name}_state", dist.Categorical(torch.ones(3)))
        with pyro.plate(f"{name}_rows", 3):
            pyro.sample(name, dist.Pareto(sd * (state + 1) / 3, 2.0), obs=y)

    def log_density(mu, sd, p):
        return special.logsumexp(stats.pareto.logpdf(exact, 2, scale=sd * np.arange(1, 4)[:, None] / 3).sum(1), b=1 / 3)

    return run, log_density


class Generated(NamedTuple):
    model: object
    log_density: object  # of (mu, sd, p), on the sampler's coordinates: p by its logit, and a positive sd by its log
    parts: list[str]
    signed: bool  # sd's prior is on the whole line, so it is its own coordinate


def generated(rng, including=None):
    chosen = [PARTS[index] for index in rng.choice(len(PARTS), rng.integers(2, 4), replace=False)]
    chosen = chosen if including in (None, *chosen) else [including, *chosen[1:]]
    parts = [make(rng, make.__name__) for make in chosen]
    concentration, sign = rng.choice([0.5, 2.0]), rng.random() < 0.3  # the scale's prior may allow either sign

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        sd = pyro.sample("sd", dist.Normal(1.0, 1.0) if sign else dist.LogNormal(0.0, 0.5))
        p = pyro.sample("p", dist.Beta(concentration, concentration))
        pyro.sample("anchor", dist.Laplace(mu, sd), obs=torch.tensor(0.25))
        for run, _ in parts:
            run(mu, sd, p)

    def log_density(mu, sd, p):
        total = stats.norm.logpdf(mu, 0, 2) + stats.beta.logpdf(p, concentration, concentration) + np.log(p * (1 - p))
        total += stats.norm.logpdf(sd, 1, 1) if sign else stats.norm.logpdf(np.log(sd), 0, 0.5)
        total += stats.laplace.logpdf(0.25, mu, sd) + sum(density(mu, sd, p) for _, density in parts)
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    return Generated(model, log_density, [make.__name__ for make in chosen], sign)
