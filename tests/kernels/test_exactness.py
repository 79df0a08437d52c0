import pytest
import torch

import torch_rgess as rg
from tests.kernels.invariance import BENT, FUNNEL, STEPS, is_invariant, log_prob, on_both_targets, poor_mixture
from tests.seeds import shifted
from tests.support import Z, assert_mean, assert_moments, needs_cuda, sample, standard_normal
from torch_rgess.kernels.catalog import make_kernel
from torch_rgess.kernels.exact import RegionalSlice
from torch_rgess.kernels.independence import alternate
from torch_rgess.kernels.schedules import advance, compacted, never_waiting
from torch_rgess.mixtures.tuning import JumpBatches, Tuning
from torch_rgess.support.randomness import make_generator
from torch_rgess.warmup.adaptation.method import Method


def stepper(kernel, schedule=compacted, exact=BENT):
    def step(x):
        generator = make_generator(shifted(), x.device)
        return advance(kernel, exact.log_prob, x, exact.log_prob(x), STEPS, generator, schedule).x[-1]

    return step


def through_sample(results, **options):
    def step(x):
        results.append(sample(log_prob, init=x, warmup_steps=0, num_samples=STEPS, **options))
        return results[-1].draws[:, -1]

    return step


@pytest.mark.parametrize("schedule", [compacted, never_waiting])
@pytest.mark.parametrize("df", [None, [3.0, 8.0, 1.5]])
@pytest.mark.parametrize("name", ["rgess", "ess", "gess", "regional_mh", "random_walk"])
def test_exact_kernels_are_invariant(name, df, schedule):
    assert is_invariant(stepper(make_kernel(name, poor_mixture(df)), schedule))


@pytest.mark.parametrize("name", ["rgess", "ess", "gess", "regional_mh", "random_walk"])
def test_exact_kernels_are_invariant_on_a_funnel(name):
    assert is_invariant(stepper(make_kernel(name, poor_mixture([3.0, 8.0, 1.5])), exact=FUNNEL), FUNNEL)


@on_both_targets
@pytest.mark.parametrize("df", [None, 4.0])
def test_the_slice_step_is_invariant_without_jumps_and_under_a_tight_cap(df, exact):
    assert is_invariant(stepper(RegionalSlice(poor_mixture(df), jumps=False), exact=exact), exact)
    assert is_invariant(stepper(RegionalSlice(poor_mixture(df), jumps=False, max_tries=2), exact=exact), exact)


@pytest.mark.parametrize(("df", "exact"), [(None, BENT), (4.0, BENT), (4.0, FUNNEL)])
@pytest.mark.parametrize("jumps", [3, 8, 32, *(jumps for *_, jumps in Method.batches)])
def test_several_jumps_for_each_slice_step_are_invariant(df, exact, jumps):
    """Within a batch of jumps, and after the slice step that follows it."""

    log_prob, x, kernel = exact.log_prob, exact.draws(), RegionalSlice(poor_mixture(df))
    batches = JumpBatches(jumps, high_weight=float((log_prob(x) - kernel.mixture.log_prob(x))[:99].median()))
    draws, generator = range(1, max(jumps, STEPS) + 2), make_generator(shifted(), x.device)
    block = alternate(kernel, log_prob, x, log_prob(x), draws, batches, generator, compacted)
    assert is_invariant(lambda _: block.x[5], exact) and is_invariant(lambda _: block.x[-1], exact)


def test_two_group_gess_is_invariant():
    assert is_invariant(through_sample([], sampler=rg.Sampler.named("gess", refit_every=3)))


def test_the_compiled_tick_is_invariant():
    results = []
    assert is_invariant(through_sample(results, mixture=poor_mixture(4.0), execution=rg.Execution(compile=True)))
    assert results[0].diagnostics["compiled"], results[0].warnings


@needs_cuda
@pytest.mark.parametrize("options", [{"schedule": "compacted"}, {"compile": False}, {"compile": True}])
def test_cuda_schedules_are_invariant(options):
    results = []
    step = through_sample(results, mixture=poor_mixture(4.0), device="cuda", execution=rg.Execution(**options))
    assert is_invariant(step)
    assert results[0].diagnostics["graphed"] == ("compile" in options), results[0].warnings


class IgnoresThePseudoPrior(RegionalSlice):
    def log_ratio(self, current, proposal):
        return proposal.log_p - current.log_p


class LikeliestRegion(RegionalSlice):
    def locate(self, x, log_p, generator):
        return super().locate(x, log_p, generator)._replace(region=self.mixture.assign(x))


@on_both_targets
@pytest.mark.parametrize("wrong", [IgnoresThePseudoPrior, LikeliestRegion])
def test_the_harness_rejects_a_wrong_kernel(wrong, exact):
    assert not is_invariant(stepper(wrong(poor_mixture(), jumps=False), exact=exact), exact)


@pytest.mark.parametrize("df", [None, 4.0])
def test_the_harness_rejects_the_published_kernel(df):
    assert not is_invariant(stepper(make_kernel("published", poor_mixture(df))))


def test_published_matches_a_scalar_transcription_of_algorithm_2():
    import math
    import random

    parts, rng = [(-1.0, 1.0), (1.5, 0.5)], random.Random(shifted())

    def log_f(x, index):
        return -0.5 * ((x - parts[index][0]) / parts[index][1]) ** 2 - math.log(parts[index][1])

    def step(x):
        own = int(log_f(x, 1) > log_f(x, 0))
        (mean, sd), angle, log_u = parts[own], rng.uniform(0, 2 * math.pi), math.log(rng.random())
        v, low, high = rng.gauss(0, sd), angle - 2 * math.pi, angle
        for _ in range(1000):
            y = mean + (x - mean) * math.cos(angle) + v * math.sin(angle)
            if -y * y / 2 - log_f(y, own) > -x * x / 2 - log_f(x, int(log_f(y, 1) > log_f(y, 0))) + log_u:
                return y
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return x

    start = torch.randn(20_000, 1)
    ends = start[:, 0].tolist()
    for _ in range(10):
        ends = [step(x) for x in ends]
    mixture = rg.Mixture([0.5, 0.5], [[-1.0], [1.5]], [[[1.0]], [[0.25]]])
    with pytest.warns(rg.SamplingWarning, match="biased"):
        result = sample(
            standard_normal, init=start, mixture=mixture, kernel="published", warmup_steps=0, num_samples=10
        )
    assert_mean((result.draws[:, -1] > 1).double() - (torch.tensor(ends)[:, None] > 1).double(), 0.0)
    assert not result.converged


def test_ess_uses_a_gaussian_prior_and_a_likelihood():
    target = rg.GaussianPriorTarget(lambda x: standard_normal(x - 2), torch.zeros(2), 3 * torch.eye(2))
    result = sample(target, kernel="ess", num_chains=256, num_samples=100)
    assert_moments(result.draws, 1.5, 0.75)
    assert torch.allclose(result.mixture.covariances[0], 3 * torch.eye(2))


def test_a_capped_chain_stays_and_is_counted():
    start = torch.ones(8, 1)
    spike = lambda x: torch.where(x[:, 0] == 1, 0.0, -torch.inf)  # noqa: E731
    kernel = RegionalSlice(rg.Mixture([1.0], [[0.0]], [[[1.0]]]), max_tries=5)
    block = advance(kernel, spike, start, spike(start), 3, make_generator(shifted(), start.device), compacted)
    assert block.capped == 24 and (block.x == 1).all() and (block.rejections == 5).all()


def test_jumps_in_a_batch_have_the_ess_that_is_reported():
    mixture = rg.Mixture([1.0], [[0.4]], [[[1.5]]]).tuned(Tuning(batches=JumpBatches(16, 9.0)))
    result = sample(standard_normal, 1, mixture=mixture, num_chains=1024, num_samples=1024, warmup_steps=16)
    # The variance of 1,024 independent chains' means is known to within √(2/1024). Short chains would bias ArviZ's ESS.
    reported = result.summary()["x[0]"]["mcse_mean"] ** 2 * 1024
    assert abs(result.draws.mean(1).var() / reported - 1) < Z * (2 / 1024) ** 0.5


def test_warm_up_chooses_jumps_where_they_are_accepted_but_not_for_the_papers_samplers():
    result = sample(standard_normal, 3, exploration=0.1)
    facts = result.diagnostics
    assert facts["ess_bulk"] > 0.75 * (facts["num_evaluations"] - facts["warmup_evaluations"])
    assert_moments(result.draws, 0.0, 1.0)
    named = sample(standard_normal, 3, sampler="em_tmrgess", num_chains=64, warmup_steps=40, num_samples=4)
    assert named.mixture.tuning.batches is None


def test_a_loose_fit_or_undercoverage_keeps_a_slice_step_in_every_draw():
    choose_batches = Method().jump_batches
    assert choose_batches(0.9, 0.0, 0.0).jumps > choose_batches(0.65, 0.0, 0.0).jumps
    assert (
        choose_batches(0.4, 0.0, 0.0) is choose_batches(0.9, 0.01, 0.0) is choose_batches(0.9, 0.0, -torch.inf) is None
    )
