import logging
import math
import pickle
import re
import signal

import numpy as np
import pytest
import torch
from torch.distributions import Distribution, Exponential, Normal

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import ROOT, assert_moments, sample, standard_normal, unit_mixture


def test_one_seed_gives_the_same_draws_and_global_state_is_untouched():
    def state():
        handlers = list(logging.root.handlers), signal.getsignal(signal.SIGINT), Distribution._validate_args
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), torch.get_default_dtype(), handlers

    before = state()
    options = {"init": Normal(0.0, 2.0), "num_samples": 10, "dtype": torch.float32}
    first, second, other = (sample(standard_normal, 2, seed=seed, **options) for seed in (1, 1, None))
    assert torch.equal(first.draws, second.draws) and not torch.equal(first.draws, other.draws)
    assert torch.equal(other.draws, rg.sample(standard_normal, 2, seed=other.seed, progress=False, **options).draws)
    assert state() == before and first.draws.dtype == torch.float32


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (lambda x: standard_normal(x)[:, None], {}, "squeeze"),
        (lambda x: standard_normal(x).sum(), {}, "whole batch"),
        (lambda x: -x.square(), {}, "Sum over the coordinates"),
        (lambda x: np.zeros(len(x)), {}, "NumpyTarget"),
        (lambda x: standard_normal(x @ torch.eye(3)), {}, "check dim"),
        (lambda x: x[:, 2], {}, "check dim"),
        (lambda x: standard_normal(x @ torch.eye(2)), {"dtype": torch.float32}, "pass dtype"),
        (lambda x: standard_normal(x) + 9 * torch.randn(len(x)), {}, "deterministic"),
        (lambda x: standard_normal(x) * math.nan, {}, "No finite starting point"),
        (lambda x: torch.where(x[:, 0] > 1, math.inf, standard_normal(x)), {}, r"\+inf at x\[0\]="),
        (standard_normal, {"dim": 0}, "dim must be"),
        (standard_normal, {"dim": None}, "number of coordinates"),
        (standard_normal, {"init": torch.zeros(8, 3)}, "init must have shape"),
        (standard_normal, {"init": torch.zeros(8, 2), "num_chains": 9}, "8 rows"),
        (standard_normal, {"init": Normal(torch.zeros(3), 1.0)}, "draws shape"),
        (standard_normal, {"bounds": [(0, 1), (1, 0)]}, "reversed"),
        (standard_normal, {"bounds": [(0, 1)]}, "1 pairs"),
        (standard_normal, {"periodic": [0]}, "finite bounds"),
        (standard_normal, {"device": "cuda:99"}, "not available"),
        (standard_normal, {"mixture": unit_mixture(3)}, "mixture has dim 3"),
        (standard_normal, {"kernel": "nuts"}, "kernel must be one of"),
        (standard_normal, {"num_samples": 0}, "num_samples"),
        (standard_normal, {"names": ["a", "a"]}, "different names"),
        (standard_normal, {"output": rg.Output(sites=["y"])}, "no site 'y'"),
        (standard_normal, {"num_samples": 10**10}, r"GB of memory.*Output\(folder"),
        (standard_normal, {"num_chains": 10**11, "num_samples": 1}, "Lower num_chains"),
    ],
)
def test_bad_input_names_its_cause(target, options, message):
    with pytest.raises(rg.InputError, match=message):
        sample(target, **{"dim": 2, **options})


def test_an_infinity_met_while_sampling_shows_the_point():
    def log_prob(x):
        return torch.where(x[:, 0] > 3, math.inf, standard_normal(x))

    with pytest.raises(rg.InputError, match=r"\+inf at x\[0\]=[3-9]"):
        sample(log_prob, init=torch.zeros(256, 1), mixture=unit_mixture(1))


def test_a_bug_in_the_target_keeps_its_own_exception():
    with pytest.raises(KeyError):
        sample(lambda x: {}["missing"], 2)


def test_identical_and_partly_invalid_starts():
    start = torch.ones(256, 2)
    start[::3], start[1] = -1.0, math.nan
    result = sample(lambda x: (2 * x.log() - x).sum(1), init=start)
    assert_moments(result.draws, 3.0, 3.0)
    assert result.converged and result.diagnostics["nan_evaluations"] > 0


def test_rows_that_raise_are_rejected_alone_and_reported():
    result = sample(
        lambda x: Exponential(1.0).log_prob(x[:, 0]), 1, mixture=unit_mixture(1, df=3.0), num_chains=32, num_samples=40
    )
    assert_moments(result.draws, 1.0, 1.0)
    assert any("give bounds" in each for each in result.warnings)


def test_with_no_warm_up_the_chains_start_at_init():
    start, tiny = torch.randn(16, 2), rg.Sampler(kernel="random_walk", step_variance=1e-20)
    result = sample(standard_normal, init=start, mixture=unit_mixture(2), sampler=tiny, warmup_steps=0, num_samples=1)
    assert torch.allclose(result.draws[:, 0], start)


def test_the_target_may_change_its_argument():
    assert_moments(sample(lambda x: standard_normal(x.sub_(2)), 2, num_samples=20).draws, 2.0, 1.0)


def test_sampling_until_an_ess_and_within_a_cap():
    reached = sample(standard_normal, 2, num_chains=128, stop=rg.Stop(ess=30_000))
    assert 30_000 <= reached.diagnostics["ess_bulk"] < 45_000 and reached.converged
    capped = sample(standard_normal, 2, stop=rg.Stop(ess=1e9, evaluations=300_000))
    assert 270_000 < capped.num_evaluations <= 300_000 and not capped.converged
    hurried = sample(standard_normal, 2, stop=rg.Stop(ess=1e9, seconds=1e-6))
    assert hurried.draws.shape[1] == 1 and any("cut short" in each for each in hurried.warnings)


def test_thinning_and_sites_keep_a_part_of_the_same_draws():
    options = {"names": ["a", "b"], "mixture": unit_mixture(2, 2.0), "num_chains": 16, "warmup_steps": 0}
    whole = sample(standard_normal, num_samples=120, **options)
    part = sample(standard_normal, num_samples=40, output=rg.Output(thin=3, sites=["b"]), **options)
    assert list(part.get_samples()) == ["b"] and list(part.summary()) == ["a", "b"]
    assert torch.equal(part.get_samples(True)["b"], whole.draws[:, 2::3, 1])


def test_evaluations_are_counted_and_chunked():
    sizes = []

    def log_prob(x):
        sizes.append(len(x))
        return standard_normal(x)

    result = sample(log_prob, 2, num_samples=10, execution=rg.Execution(chunk_rows=300))
    assert result.num_evaluations == sum(sizes) and max(sizes) <= 300
    assert torch.equal(pickle.loads(pickle.dumps(result)).get_samples()["x"], result.draws.flatten(0, 1))


def test_the_readmes_python_runs():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert any("PyroTarget" in block for block in blocks)
    torch.set_default_dtype(torch.float32)
    scope = {}
    for block in blocks:
        exec(block.replace("seed=0", f"seed={shifted()}"), scope)
        assert scope["result"].converged and len(scope["result"].modes) == 2


def test_the_page_on_simulators_runs():
    blocks, scope = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "simulators.md").read_text(), re.DOTALL), {}
    exec(blocks[0], scope)
    # The model is linear and the priors are flat where it matters, so the posterior is the least-squares Gaussian.
    design, y = np.column_stack([scope["t"], np.ones(len(scope["t"]))]), scope["y"]
    covariance = 0.25 * np.linalg.inv(design.T @ design)
    for block in blocks[1:]:
        exec(block.replace("seed=0", f"seed={shifted()}"), scope)
        assert_moments(scope["result"].draws, np.linalg.lstsq(design, y)[0], covariance.diagonal().copy())
        assert scope["result"].converged
    assert len(blocks) == 4


@pytest.mark.parametrize("needs_rows", [False, True])
def test_a_batch_is_stored_by_column_only_where_that_works(needs_rows):
    def log_prob(x):
        x = x.view(-1).view(-1, 2) if needs_rows else x
        return standard_normal(x[:, None] * torch.ones(64, 1) / 8).sum(1)

    result = sample(
        log_prob, 2, mixture=rg.Mixture([1.0], torch.zeros(1, 2), torch.eye(2)[None]), warmup_steps=4, num_samples=8
    )
    assert result._fitted.target.by_column != needs_rows
    assert_moments(result.draws, 0.0, 1.0)
