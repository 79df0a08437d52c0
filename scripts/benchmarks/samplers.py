"""Each sampler, set up as its own documentation advises. All start from the case's normal."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import emcee
import jax
import numpy as np
import numpyro.infer
import torch
import zeus

import torch_rgess as rg
import torch_rgess.sampling

from ..backends import backend
from .cases import Case


class Run(NamedTuple):
    draws: np.ndarray  # [chain, draw, dim]
    steady_seconds: float | Callable[[], float]  # to make those draws once warm; a function if that takes a second run
    evaluations: float  # of the density, or of it and its gradient


def rgess(case: Case, seed: int, device: str, cap: float, num_samples: int | None = None) -> Run:
    xp = backend("torch", device)
    init = torch.distributions.Normal(xp.array(case.start_mean), xp.array(case.start_sd))
    result = rg.sample(case.build(xp), init=init, num_samples=num_samples, seed=seed, device=device, progress=False)
    facts = result.diagnostics
    return Run(result.draws.numpy(), facts["seconds"] - facts["warmup_seconds"], result.num_evaluations)


def numpyro_nuts(case: Case, seed: int, device: str, cap: float, draws: int = 40_000) -> Run:
    """Vectorised chains and a dense mass matrix. JAX picks its own device."""
    log_prob, chains = case.build(backend("jax")), 8
    kernel = numpyro.infer.NUTS(potential_fn=lambda x: -log_prob(x), dense_mass=True)
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=draws // chains, **options)
    mcmc.run(jax.random.key(seed), init_params=jax.numpy.asarray(case.starts(chains, seed)), extra_fields=["num_steps"])
    steps = float(mcmc.get_extra_fields()["num_steps"].sum()) * (1 + 500 * chains / draws)  # warm-up at the same rate

    def steady() -> float:
        # A compiled scan of the same kernel, from the adapted state: NumPyro's own second run would compile again.
        length = 250
        advance = jax.jit(lambda s: jax.lax.fori_loop(0, length, lambda _, s: kernel.sample(s, (), {}), s))
        advance = advance.lower(mcmc.last_state).compile()
        began = time.perf_counter()
        jax.block_until_ready(advance(mcmc.last_state))
        return (time.perf_counter() - began) * draws / chains / length

    return Run(np.asarray(mcmc.get_samples(group_by_chain=True)), steady, steps)


def _ensemble(make: Callable, case: Case, seed: int, seconds: float) -> Run:
    """Steps until the time is up, with the first quarter dropped as burn-in."""
    log_prob, dim, rows = case.build(backend("numpy")), len(case.start_sd), []

    def counted(x: np.ndarray) -> np.ndarray:
        rows.append(len(x))
        return np.nan_to_num(log_prob(x), nan=-np.inf, neginf=-np.inf)

    np.random.seed(seed)
    walkers = max(64, 4 * dim)
    began, chain = time.perf_counter(), []
    for positions in make(walkers, dim, counted, case.starts(walkers, seed)):
        chain.append(positions.astype(np.float32))
        if time.perf_counter() - began > seconds:
            break
    return Run(np.stack(chain[len(chain) // 4 :], 1), 0.75 * (time.perf_counter() - began), sum(rows))


def emcee_de(case: Case, seed: int, device: str, cap: float) -> Run:
    def make(walkers: int, dim: int, log_prob: Callable, starts: np.ndarray) -> Any:
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
        sampler = emcee.EnsembleSampler(walkers, dim, log_prob, moves=moves, vectorize=True)
        return (state.coords for state in sampler.sample(starts, iterations=10**6, store=False))

    return _ensemble(make, case, seed, cap)


def zeus_slice(case: Case, seed: int, device: str, cap: float) -> Run:
    def make(walkers: int, dim: int, log_prob: Callable, starts: np.ndarray) -> Any:
        sampler = zeus.EnsembleSampler(walkers, dim, log_prob, vectorize=True, verbose=False)
        logging.disable(logging.WARNING)
        return (state[0] for state in sampler.sample(starts, iterations=2**27 // (walkers * dim), progress=False))

    return _ensemble(make, case, seed, cap)


SAMPLERS: dict[str, Callable[..., Run]] = {
    "rgess": rgess,
    "rgess, 1M draws": partial(rgess, num_samples=1000),
    "NumPyro NUTS": numpyro_nuts,
    "NumPyro NUTS, 200k draws": partial(numpyro_nuts, draws=200_000),
    "emcee": emcee_de,
    "zeus": zeus_slice,
}
