"""Whole runs on the GPU path: right, replayed as graphs, and repeatable."""

import gc
import math

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from scripts.benchmarks import launches
from scripts.benchmarks.stand_in import StandIn
from tests.kernels.invariance import poor_mixture
from tests.seeds import shifted
from tests.support import assert_evidence, assert_mean, assert_moments, needs_cuda, sample, standard_normal
from tests.transforms.test_maps import MAPS
from torch_rgess.engine.driver import Driver
from torch_rgess.mixtures.tuning import Annealing, HMCSettings, Tuning
from torch_rgess.support.sums import middle, running_sum, sum_by

SMALL = {"num_chains": 256, "num_samples": 32, "exploration": 0.06}


def assert_graphed(result):
    assert result.converged and result.diagnostics["graphed"] and not result.warnings, result.warnings


def test_the_readmes_model_survives_garbage_collection(gpu, monkeypatch):
    draw = Driver._draw
    monkeypatch.setattr(Driver, "_draw", lambda *arguments: (gc.collect(), draw(*arguments))[1])
    y = torch.tensor(launches.Y)
    result = sample(rg.PyroTarget(launches.model, y.to(gpu)), **{**SMALL, "num_samples": 130})
    assert_graphed(result)
    root, noise = torch.cartesian_prod(torch.arange(1.0, 3.0, 0.002), torch.arange(0.002, 4.0, 0.004)).T
    log_p = dist.Normal(root**2, noise).log_prob(y[:, None]).sum(0) - root**2 / 18 - noise**2 / 2
    assert_mean(result.draws.abs(), log_p.softmax(0) @ torch.stack([root, noise], 1))


def test_modes_with_an_angle_and_no_gradient(gpu):
    def log_prob(x):
        x = x.detach()
        return torch.logaddexp(-((x[:, 0] - 4) ** 2) / 2, -((x[:, 0] + 4) ** 2) / 2 - 1) + 3 * x[:, 1].cos()

    result = sample(log_prob, bounds=[(-30, None), (0, 2 * math.pi)], periodic=[1], device=gpu, **SMALL)
    assert_graphed(result)
    assert_mean(result.draws[..., 0] > 0, 1 / (1 + math.exp(-1)))


def test_the_gradient_move(gpu):
    options = {**SMALL, "num_chains": 64, "num_samples": 64}
    result = sample(standard_normal, 52, sampler=rg.Sampler(gradients=True), device=gpu, **options)
    assert_graphed(result)
    assert result.diagnostics["leaps_per_draw"] > 0
    assert_moments(result.draws.flatten(1), 0.0, 1.0)


def test_trajectories_warps_and_annealed_jumps_under_a_transform(gpu):
    hmc = HMCSettings(torch.full((3,), 0.3), 2, 0.0, False, Annealing(4, 2))
    tuning = Tuning(hmc=hmc, transform=MAPS["both"](2), transformed=poor_mixture())
    starts = torch.randn(512, 2)
    result = sample(
        standard_normal, init=starts, mixture=poor_mixture().tuned(tuning), device=gpu, warmup_steps=0, num_samples=3
    )
    assert result.diagnostics["graphed"] and result.sample_stats["jumped"].any()
    assert_moments(result.draws, 0.0, 1.0)


def test_a_broken_run_resumes_to_the_same_draws_within_its_cap(gpu, tmp_path, monkeypatch):
    def run(folder):
        output, stop = rg.Output(folder=folder, resume="auto", tensorboard=False), rg.Stop(evaluations=600_000)
        return sample(standard_normal, 2, device=gpu, output=output, stop=stop, **SMALL)

    def step(driver, made):
        if driver.state.count in breaks:
            breaks.remove(driver.state.count)
            raise KeyboardInterrupt
        return whole(driver, made)

    unbroken, whole, breaks = run(tmp_path / "unbroken"), Driver._publish, [1, 5]
    monkeypatch.setattr(Driver, "_publish", step)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "run")
    assert torch.equal(run(tmp_path / "run").draws, unbroken.draws) and unbroken.num_evaluations <= 600_000
    assert_evidence(unbroken, math.log(2 * math.pi))


@pytest.mark.parametrize("sampler", ["auto", "em_tmrgess", rg.Sampler(thrifty=True)], ids=["auto", "paper", "thrifty"])
def test_nothing_of_ours_adds_in_an_order_that_varies(sampler):
    def see(op, args, kwargs):
        name = op.overloadpacket.__name__.rstrip("_")
        if name in ("cumsum", "logcumsumexp", "index_add", "scatter_add", "put") and args[0].is_floating_point():
            seen.add(name)
        if name in ("median", "nanmedian", "bincount", "kthvalue") and len(args) > 1 and args[1] is not None:
            seen.add(name)

    def two(x):
        return torch.logaddexp(standard_normal(x - 4), standard_normal(x + 4))

    seen = set()
    with StandIn(graphs=False) as stand_in:
        stand_in.watch(see)
        sample(two, 2, sampler=sampler, num_chains=32, num_samples=4, warmup_steps=6, exploration=0.03)
    assert not seen


@needs_cuda
def test_a_seeded_run_repeats_in_strict_mode(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (sample(rg.PyroTarget(launches.model, torch.tensor(launches.Y).cuda())) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert first.converged and torch.equal(first.draws, second.draws)


@given(st.integers(1, 300), st.integers(1, 300), st.floats(-30, 30))
def test_a_gpus_sums_are_torchs(rows, labels, digits):
    values, label = torch.rand(rows, 3) ** 9 * 10**digits, torch.randint(labels, (rows,))
    with StandIn():
        assert torch.allclose(running_sum(values), values.cumsum(0), rtol=0, atol=1e-13 * float(values.sum()))
        assert torch.allclose(sum_by(label, values, labels), torch.zeros(labels, 3).index_add(0, label, values), atol=0)
    assert torch.equal(middle(values, 0), values.median(0).values)


def test_warm_up_asks_little_of_the_host():
    counts = launches.warmup_counts(graphs=True, seed=shifted(), warmup_steps=12)  # two rounds, as most seeds take
    assert counts["reads"] + counts["uploads"] < 900 and counts["launches"] < 20_000


def test_a_gpu_searches_wider():
    narrow = sample(standard_normal, 2, num_samples=4, exploration=0.1)
    with StandIn(graphs=False):
        wide = sample(standard_normal, 2, num_samples=4, exploration=0.1)
    assert wide.diagnostics["searches"] > 4 * narrow.diagnostics["searches"]
