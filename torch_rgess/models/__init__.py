"""All that knows Pyro: a model as a target, and the sampler as a kernel for Pyro's MCMC."""
