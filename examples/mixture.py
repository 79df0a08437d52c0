"""A Pyro mixture model with an assignment for each data point. The assignments are summed out for you.

rgess --config-dir examples/conf target=mixture
"""

import pyro
import pyro.distributions as dist


def model(length):
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    with pyro.plate("kinds", 2):
        mean = pyro.sample("mean", dist.Normal(5.0, 5.0))
        sd = pyro.sample("sd", dist.LogNormal(0.0, 0.5))
    with pyro.plate("rows", len(length)):
        kind = pyro.sample("kind", dist.Bernoulli(weight)).long()
        pyro.sample("length", dist.Normal(mean[kind], sd[kind]), obs=length)
