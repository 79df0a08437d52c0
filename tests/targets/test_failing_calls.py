"""Functions that raise, exit, kill their worker or hang."""

import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_rgess as rg
from tests.support import assert_moments, sample, unit_mixture


class SolverError(Exception):
    def __init__(self, code, step):  # so it does not survive pickling
        super().__init__(f"code {code} at step {step}")


def fail(how):
    if how == "raised":
        raise SolverError(7, 12)
    if how == "exited":
        sys.exit(3)
    if how == "killed a worker":
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(1000)


def beyond(limit, how="raised"):
    return lambda x: fail(how) if np.abs(x).max() > limit else -(x * x).sum(-1) / 2


def one_bad_start(function, **options):
    """A start far out fails, and nothing else can."""
    init = torch.randn(32, 2).index_fill(0, torch.tensor(7), 50.0)
    given = {"init": init, "mixture": unit_mixture(2), "num_samples": 60, "warmup_steps": 4}
    return sample(rg.NumpyTarget(function, **options), **given)


@pytest.mark.parametrize("vectorize", [False, True])
def test_by_default_the_error_shows_the_point_and_the_ways_out(vectorize):
    with pytest.raises(SolverError, match="code 7") as caught:
        one_bad_start(beyond(20), vectorize=vectorize)
    assert all(each in str(caught.value) for each in ("search went to x[0]=50, x[1]=50", "bounds", "prior", "on_error"))


def by_value(how):
    """Workers cannot import a test module."""

    def function(x):
        if np.abs(x).max() < 20:
            return -x @ x / 2
        if how == "raised":
            raise KeyError("the cause")
        return {"exited": lambda: sys.exit(3), "killed a worker": lambda: os._exit(9)}.get(
            how, lambda: time.sleep(99)
        )()

    return function


@pytest.mark.parametrize("how", ["raised", "exited", "killed a worker", "timed out"])
def test_each_way_to_fail_in_a_worker(how):
    options = {"workers": 2, "timeout": 1.0 if how == "timed out" else None}
    with pytest.raises(KeyError if how == "raised" else rg.InputError, match=r"search went to x\[0\]=50"):
        one_bad_start(by_value(how), **options)
    result = one_bad_start(by_value(how), on_error="reject", **options)
    assert_moments(result.draws, 0.0, 1.0)
    assert result.diagnostics["failed_evaluations"] == 1 and f"rejected: 1 {how}" in result.warnings[-1]


def test_a_timeout_in_a_users_pool():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        result = one_bad_start(by_value("timed out"), pool=pool, on_error="reject", timeout=1.0)
    assert "1 timed out" in result.warnings[-1]
    with ThreadPoolExecutor(2) as threads, pytest.raises(rg.InputError, match="pool of threads"):
        one_bad_start(by_value("timed out"), pool=threads, timeout=1.0)


@pytest.mark.parametrize(("how", "vectorize"), [("raised", False), ("exited", False), ("raised", True)])
def test_failures_where_there_is_no_mass_are_only_counted(how, vectorize):
    target = rg.NumpyTarget(beyond(12, how), on_error="reject", vectorize=vectorize)
    result = sample(target, 2, exploration=0.3, sampler=rg.Sampler(thrifty=True))
    assert_moments(result.draws, 0.0, 1.0)
    assert result.converged and f"{result.diagnostics['failed_evaluations']:,} {how}" in result.warnings[0]


@pytest.mark.parametrize(
    "fails", [lambda x: x[0] > 1.5, lambda x: int(1e6 * x[0]) % 30 == 0], ids=["in a tail", "now and then"]
)
@pytest.mark.parametrize("options", [{"exploration": 0.3}, {"sampler": "gess", "num_chains": 32, "warmup_steps": 40}])
def test_failures_where_there_is_mass_make_the_verdict_false(fails, options):
    target = rg.NumpyTarget(lambda x: 1 / 0 if fails(x) else -x @ x / 2, on_error="reject")
    result = sample(target, 2, **options)
    assert not result.converged and any("failed where there is mass" in each for each in result.warnings)


def test_so_does_a_mode_whose_top_fails():
    def log_prob(x):
        here, there = -(x + 5) @ (x + 5) / 2, -(x - 5) @ (x - 5) / 2
        return fail("raised") if there > -12 else np.logaddexp(here, there)

    result = sample(rg.NumpyTarget(log_prob, on_error="reject"), 2)
    assert not result.converged and any("rises toward" in each for each in result.warnings)


def test_a_function_that_always_fails_is_an_error_that_quotes_it():
    with pytest.raises(rg.InputError, match="No finite starting point.*NameError"):
        sample(rg.NumpyTarget(lambda x: undefined, on_error="reject"), 2)  # noqa: F821


def test_a_signal_is_not_taken_for_a_failure():
    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit("requeued"))
    try:
        with pytest.raises(SystemExit, match="requeued"):
            sample(rg.NumpyTarget(lambda x: signal.raise_signal(signal.SIGUSR1), on_error="reject"), 2)
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("options", [{"on_error": "ignore"}, {"timeout": 0}, {"timeout": "1s"}, {"as_dict": "yes"}])
def test_bad_options_are_refused(options):
    with pytest.raises(rg.InputError, match=next(iter(options))):
        rg.NumpyTarget(print, **options)
