"""A cap on evaluations is never passed, and a cap on time only by the calls in hand."""

from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rgess as rg
from tests.support import assert_moments, sample, standard_normal, unit_mixture
from torch_rgess.diagnostics import running
from torch_rgess.engine import driver
from torch_rgess.mixtures import grouping
from torch_rgess.support import usage


class Counted:
    def __init__(self, dim):
        self.rows, self.dim = 0, dim

    def __call__(self, x):
        self.rows += np.prod(x.shape) // self.dim
        return -(x * x).sum(-1) / 2 - 0.1 * (x**4).sum(-1)


KINDS = {
    "points": lambda f: {"target": rg.NumpyTarget(f)},
    "batches": lambda f: {"target": rg.NumpyTarget(f, vectorize=True), "sampler": rg.Sampler(thrifty=False)},
    "torch": lambda f: {"target": f},
    "many chains": lambda f: {"target": f, "num_chains": 512, "output": rg.Output(thin=3)},
    "paper": lambda f: {"target": f, "sampler": "em_tmrgess"},
    "given": lambda f: {"target": f, "mixture": unit_mixture(f.dim)},
    "gradients": lambda f: {"target": f, "sampler": rg.Sampler(gradients=True, thrifty=False)},
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(st.floats(0, 4.2), st.integers(1, 5))
def test_no_cap_on_evaluations_is_passed(kind, digits, dim):
    cap, function = round(10**digits), Counted(dim)
    result = sample(**KINDS[kind](function), dim=dim, stop=rg.Stop(ess=1e9, evaluations=cap))
    assert function.rows == result.num_evaluations <= cap
    assert result.draws.shape[1] >= 1 and result.draws.isfinite().all() and not result.converged
    assert "cap" in str(result.summary())


def test_a_model_in_many_dimensions_and_a_folder_keep_to_it_too(tmp_path):
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(60), pyro.sample("s", dist.LogNormal(0.0, 0.3))).to_event(1))

    result = sample(rg.PyroTarget(model), stop=rg.Stop(evaluations=3000), output=rg.Output(folder=tmp_path))
    assert result.num_evaluations <= 3000 and torch.equal(rg.load(tmp_path).draws, result.draws)


def test_warm_up_plans_within_a_cap_and_says_so():
    result = sample(rg.NumpyTarget(standard_normal_of_a_point), bounds=[(-9, 9)] * 6, stop=rg.Stop(evaluations=16_000))
    assert_moments(result.draws, 0.0, 1.0)
    assert result.converged and "of its usual size" in result.warnings[0]
    tight = sample(rg.NumpyTarget(standard_normal_of_a_point), bounds=[(-9, 9)] * 3, stop=rg.Stop(evaluations=2500))
    assert "cut short" in tight.warnings[0] and tight.diagnostics["jump_acceptance"] > 0.5


def standard_normal_of_a_point(x):
    return -x @ x / 2


@pytest.mark.parametrize("seconds", [3, 40, 700, 5000])
def test_at_a_second_a_call_a_cap_on_time_is_passed_by_one_call(seconds, clock):
    def slow(x):
        clock.now += 1
        return -x @ x / 2

    result = sample(rg.NumpyTarget(slow), 2, stop=rg.Stop(ess=1e9, seconds=seconds))
    assert 0.9 * seconds <= clock.now == result.num_evaluations <= seconds + 1
    assert seconds < 700 or result.diagnostics["jump_acceptance"] > 0.5


def test_a_raised_cap_goes_on_with_the_same_chains(tmp_path):
    def run(cap, resume):
        output = rg.Output(folder=tmp_path, resume=resume, tensorboard=False)
        return sample(standard_normal, 2, stop=rg.Stop(ess=1e9, evaluations=cap), output=output)

    first = run(30_000, False).draws
    longer = run(530_000, True)
    assert 480_000 < longer.num_evaluations <= 530_000 and torch.equal(longer.draws[:, : first.shape[1]], first)


def test_the_bar_shows_calls_and_time_left(capsys):
    result = rg.sample(rg.NumpyTarget(standard_normal_of_a_point), 1, exploration=0.2, seed=0)
    shown = capsys.readouterr().err
    assert "searching" in shown and f"{result.num_evaluations:,} of about {result.num_evaluations:,} calls" in shown
    assert " left [" in shown


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when the test says so."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(usage, "time", clock)
    return clock


@pytest.mark.parametrize("seconds", [0.5, 20, 300])
def test_a_costly_batched_target_passes_a_cap_on_time_by_one_chunk(seconds, clock):
    def slow(x):
        clock.now += len(x) / 64
        return standard_normal(x)

    result = sample(slow, 2, stop=rg.Stop(ess=1e9, seconds=seconds), execution=rg.Execution(chunk_rows=64))
    assert clock.now <= seconds + 1 and result.draws.shape[1] >= 1 and not result.converged


@pytest.mark.parametrize("seconds", [30, 300])
def test_work_on_a_large_mixture_keeps_to_a_cap_on_time(seconds, clock, monkeypatch):
    def slow(mixture, x):
        clock.now += len(mixture) * len(x) / 2**17
        return whiten(mixture, x)

    whiten = rg.Mixture.whiten
    monkeypatch.setattr(rg.Mixture, "whiten", slow)
    result = sample(lambda x: (5 * (3 * x).cos() - x * x / 20).sum(1), 4, stop=rg.Stop(ess=1e9, seconds=seconds))
    assert clock.now <= seconds + 4 and "cut short" in result.warnings[0]
    assert sum(mode.mass for mode in result.modes) > 0.5


def test_modes_that_there_is_no_time_to_count_are_listed_as_one_and_the_verdict_says_so(clock, monkeypatch):
    def endless(*_):
        clock.now += 100
        usage.check_deadline()

    monkeypatch.setattr(grouping, "_ridgelines", endless)
    two = rg.Mixture([0.5, 0.5], [[-3.0], [3.0]], [[[1.0]]] * 2)
    result = sample(two.log_prob, 1, mixture=two, num_chains=64, stop=rg.Stop(seconds=10))
    assert len(result.modes) == 1 and any("listed as one" in each for each in result.warnings) and not result.converged


def test_sampling_leaves_time_for_the_last_diagnostics(clock, monkeypatch):
    def ticking(x):
        clock.now += len(x) / 2**14
        return standard_normal(x)

    def slow(*arguments):
        clock.now += 5
        return assess(*arguments)

    assess = driver.assess
    monkeypatch.setattr(driver, "assess", slow)
    monkeypatch.setattr(running, "COLUMN_VALUES", 4096)  # which the first draws fill, as with many parameters
    stop = rg.Stop(seconds=60)
    result = sample(ticking, 2, mixture=unit_mixture(2), warmup_steps=1, num_samples=10**4, stop=stop)
    assert 50 < clock.now <= 60 and result.draws.shape[1] > 100
