"""Runs from several threads give the draws that each gives alone, and leave global state as it was."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_rgess as rg
from tests.support import sample, standard_normal, unit_mixture

SMALL = {"num_chains": 32, "num_samples": 10, "exploration": 0.1}


def model(y):
    pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 30.0)), 1.0), obs=y)


def of_a_model(seed):
    result = sample(rg.PyroTarget(model, torch.tensor(10.0 * seed)), seed=seed, **SMALL)
    return torch.cat(
        [result.draws, torch.tensor(result.to_arviz(log_likelihood=True).log_likelihood.y.values)[..., None]]
    )


def of_a_date(seed):
    """Its bounds make each call change the default dtype."""
    return sample(lambda x: standard_normal(x - 2459000.5), bounds=[(2458990, 2459010)], seed=seed, **SMALL).draws


def from_a_distribution(seed):
    """Its starts borrow torch's generator."""
    return sample(standard_normal, 2, init=dist.Normal(0.0, 2.0), seed=seed, **SMALL).draws


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_each_thread_gets_the_draws_that_it_gets_alone(frequent_switches):
    torch.set_default_dtype(torch.float32)
    jobs = [(run, seed) for run in (of_a_model, of_a_date, from_a_distribution) for seed in (1, 2)]
    alone, stream = [run(seed) for run, seed in jobs], torch.get_rng_state()
    with ThreadPoolExecutor(len(jobs)) as threads:
        together = [each.result() for each in [threads.submit(*job) for job in jobs]]
    torch.testing.assert_close(together, alone, rtol=0, atol=0)
    assert torch.get_default_dtype() == torch.float32 and torch.get_rng_state().equal(stream)
    assert torch.distributions.Distribution._validate_args and not pyro.poutine.runtime._PYRO_STACK


def test_a_function_in_a_pool_of_threads_may_start_a_run_of_its_own():
    class Pool(ThreadPoolExecutor):
        def map(self, *arguments):
            inner.append(self.submit(sample, standard_normal, 1, **given).result(timeout=60))
            return super().map(*arguments)

    inner, given = [], {"mixture": unit_mixture(1), "warmup_steps": 0, "num_chains": 4, "num_samples": 1}
    with Pool(1) as pool:
        sample(rg.NumpyTarget(lambda x: -x @ x / 2, pool=pool), 1, **given)
    assert len(inner) > 1 and all(each.draws.equal(inner[0].draws) for each in inner)
