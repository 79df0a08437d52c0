"""Each sampler, set up as its own documentation advises. All start from the case's normal, and count CPU seconds."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import emcee
import jax
import numpy as np
import numpyro.infer
import nutpie
import optax
import torch
import zeus
from nutpie.compiled_pyfunc import from_pyfunc

import torch_rgess as rg
import torch_rgess.sampling

from ..backends import backend
from .cases import Case

WARMUP, DRAWS = 500, 16_000  # for each chain; and of all chains together


class Run(NamedTuple):
    draws: np.ndarray  # [chain, draw, dim]
    warmup: float
    sampling: float
    compiling: float = 0.0


def rgess(case: Case, seed: int, ess: float) -> Run:
    xp, began = backend("torch"), time.process_time()
    init = torch.distributions.Normal(xp.array(case.start_mean), xp.array(case.start_sd))
    result = rg.sample(case.build(xp), init=init, stop=rg.Stop(ess=ess), seed=seed, device="cpu", progress=False)
    seconds, share = time.process_time() - began, result.diagnostics["warmup_seconds"] / result.diagnostics["seconds"]
    return Run(result.draws.numpy(), seconds * share, seconds * (1 - share))


def compiled_and_run(function: Callable, *arguments: Any) -> tuple[Any, float, float]:
    """What a JAX function returns, and the seconds of compiling it and of running it."""
    began = time.process_time()
    compiled = jax.jit(function).lower(*arguments).compile()
    ready = time.process_time()
    return jax.block_until_ready(compiled(*arguments)), ready - began, time.process_time() - ready


def _in_jax(warm_up: Callable, step: Callable, starts: Any, chains: int, seed: int, compiling: float = 0.0) -> Run:
    """``warm_up(key, starts)`` gives a state, and ``step(state, key)`` the next with the chains' positions."""
    first, second = jax.random.split(jax.random.key(seed))
    state, one, warmup = compiled_and_run(warm_up, first, starts)
    keys = jax.random.split(second, DRAWS // chains)
    draws, other, sampling = compiled_and_run(lambda state, keys: jax.lax.scan(step, state, keys)[1], state, keys)
    return Run(np.asarray(draws).swapaxes(0, 1), warmup, sampling, compiling + one + other)


def numpyro_nuts(case: Case, seed: int, chains: int = 8) -> Run:
    """Vectorised chains and a dense mass matrix."""
    log_prob, began = case.build(backend("jax")), time.process_time()
    kernel = numpyro.infer.NUTS(potential_fn=lambda x: -log_prob(x), dense_mass=True)
    keys, starts = jax.random.split(jax.random.key(seed), chains), jax.numpy.asarray(case.starts(chains, seed))
    first = jax.block_until_ready(kernel.init(keys, WARMUP, starts, (), {}))

    def step(state: Any, _: Any) -> tuple[Any, Any]:
        return (state := kernel.sample(state, (), {})), state.z

    def warm_up(_: Any, state: Any) -> Any:
        return jax.lax.scan(step, state, length=WARMUP)[0]

    return _in_jax(warm_up, step, first, chains, seed, time.process_time() - began)


def chees(case: Case, seed: int, chains: int = 32) -> Run:
    """BlackJAX's jittered HMC, with its step size and trajectory length adapted across the chains."""
    import blackjax  # in the fork, since this starts JAX's threads

    log_prob, functions = case.build(backend("jax")), {}

    def warm_up(key: Any, starts: Any) -> Any:
        adaptation = blackjax.chees_adaptation(log_prob, chains)
        (states, settings), _ = adaptation.run(key, starts, 0.1, optax.adam(0.1), WARMUP, max_sampling_steps=DRAWS)
        functions.update({name: each for name, each in settings.items() if callable(each)})
        return states, {name: each for name, each in settings.items() if not callable(each)}

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        kernel = blackjax.dhmc(log_prob, **state[1], **functions)
        states, _ = jax.vmap(kernel.step)(jax.random.split(key, chains), state[0])
        return (states, state[1]), states.position

    return _in_jax(warm_up, step, jax.numpy.asarray(case.starts(chains, seed)), chains, seed)


def microcanonical(case: Case, seed: int, chains: int = 8) -> Run:
    """BlackJAX's adjusted microcanonical sampler, tuned in each chain to an acceptance of 0.9."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic

    log_prob = case.build(backend("jax"))
    kernel = adjusted_mclmc_dynamic.build_kernel(
        lambda key, mean: jax.numpy.ceil(jax.random.uniform(key) * adjusted_mclmc_dynamic.rescale(mean)).astype(int)
    )

    def tuned(key: Any, start: Any) -> Any:
        state = adjusted_mclmc_dynamic.init(start, log_prob, jax.random.fold_in(key, 1))
        return blackjax.adjusted_mclmc_find_L_and_step_size(kernel, log_prob, 10 * WARMUP, state, key, 0.9)[:2]

    def moved(key: Any, state: Any, settings: Any) -> Any:
        size, metric = settings.step_size, settings.inverse_mass_matrix
        steps = (settings.L / size,)
        return kernel(key, state, log_prob, size, inverse_mass_matrix=metric, integration_steps_params=steps)[0]

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        states = jax.vmap(moved)(jax.random.split(key, chains), *state)
        return (states, state[1]), states.position

    def warm_up(key: Any, starts: Any) -> Any:
        return jax.vmap(tuned)(jax.random.split(key, chains), starts)

    return _in_jax(warm_up, step, jax.numpy.asarray(case.starts(chains, seed)), chains, seed)


def nutpie_nuts(case: Case, seed: int, chains: int = 4) -> Run:
    """With a low-rank mass matrix, on JAX's compiled gradient. Warm-up's share of the time is that of its gradients."""
    dim, began = len(case.start_sd), time.process_time()
    compiled = jax.jit(jax.value_and_grad(case.build(backend("jax")))).lower(np.zeros(dim, np.float32)).compile()

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x.astype(np.float32))
        return float(value), np.asarray(gradient, np.float64)

    model = from_pyfunc(
        dim, lambda: value_and_gradient, lambda *_: lambda x: {"x": x}, [np.dtype(float)], [(dim,)], ["x"],
        make_initial_point_fn=lambda own: case.starts(1, own)[0],
    )  # fmt: skip
    ready, options = time.process_time(), {"chains": chains, "cores": 1, "progress_bar": False, "seed": seed + 1}
    data = nutpie.sample(model, tune=WARMUP, draws=DRAWS // 2 // chains, low_rank_modified_mass_matrix=True, **options)
    seconds, steps = (
        time.process_time() - ready,
        [data[f"{part}sample_stats"].n_steps.sum() for part in ("warmup_", "")],
    )
    return Run(data.posterior["x"].values, *(float(seconds * each / sum(steps)) for each in steps), ready - began)


def _ensemble(make: Callable, case: Case, seed: int, seconds: float = 10) -> Run:
    """Steps until the time is up, with the first quarter dropped as burn-in."""
    log_prob, dim = case.build(backend("numpy")), len(case.start_sd)
    np.random.seed(seed)
    walkers, began, chain = max(64, 4 * dim), time.process_time(), []
    finite = lambda x: np.nan_to_num(log_prob(x), nan=-np.inf, neginf=-np.inf)  # noqa: E731
    for positions in make(walkers, dim, finite, case.starts(walkers, seed)):
        chain.append(positions.astype(np.float32))
        if (spent := time.process_time() - began) > seconds:
            break
    return Run(np.stack(chain[len(chain) // 4 :], 1), spent / 4, 3 * spent / 4)


def emcee_de(case: Case, seed: int) -> Run:
    def make(walkers: int, dim: int, log_prob: Callable, starts: np.ndarray) -> Any:
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
        sampler = emcee.EnsembleSampler(walkers, dim, log_prob, moves=moves, vectorize=True)
        return (state.coords for state in sampler.sample(starts, iterations=10**6, store=False))

    return _ensemble(make, case, seed)


def zeus_slice(case: Case, seed: int) -> Run:
    def make(walkers: int, dim: int, log_prob: Callable, starts: np.ndarray) -> Any:
        sampler = zeus.EnsembleSampler(walkers, dim, log_prob, vectorize=True, verbose=False)
        logging.disable(logging.WARNING)
        return (state[0] for state in sampler.sample(starts, iterations=2**27 // (walkers * dim), progress=False))

    return _ensemble(make, case, seed)


PEERS: dict[str, Callable[[Case, int], Run]] = {
    "NumPyro": numpyro_nuts,
    "nutpie": nutpie_nuts,
    "ChEES": chees,
    "microcanonical": microcanonical,
    "emcee": emcee_de,
    "zeus": zeus_slice,
}
