import math

import arviz as az
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.seeds import numpy_generator, torch_generator
from tests.support import sample, spheres, standard_normal, unit_mixture
from torch_rgess.diagnostics import chains, evidence


@given(
    st.integers(2, 9), st.sampled_from([8, 9, 51, 100, 601]), st.floats(-0.6, 0.95), st.booleans(), st.integers(0, 99)
)
def test_r_hat_and_ess_match_arviz(count, length, correlation, ties, seed):
    rng = numpy_generator(seed)
    x = rng.normal(size=(count, length))
    for step in range(1, length):
        x[:, step] += correlation * x[:, step - 1]
    x = np.exp(x / 3 + 0.1 * rng.normal(size=(count, 1)))
    x = x.round(1) if ties else x
    ours = chains.describe(torch.tensor(x)[None], torch.float64)
    for name in ("bulk", "mean", "tail"):
        assert float(ours[f"ess_{name}"]) == pytest.approx(az.ess(x, method=name), rel=2e-3)
    assert float(ours["r_hat"]) == pytest.approx(az.rhat(x), rel=1e-4)


def test_nested_r_hat_by_hand():
    # Superchain means 1 and 5 have variance 8; each has between-chain variance 2 and within-chain variance 1.
    value = chains.nested_r_hat(torch.tensor([[0.0], [2.0], [4.0], [6.0]]), torch.ones(4, 1), 2)
    assert float(value) == pytest.approx(math.sqrt(1 + 8 / 3))


def test_the_summary_matches_arviz():
    result = sample(standard_normal, 2, mixture=unit_mixture(2, 3.0), num_chains=64, num_samples=300)
    theirs = az.summary(result.to_arviz(), round_to="none")
    for label, row in result.summary().items():
        for name in ("mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"):
            assert row[name] == pytest.approx(theirs.loc[label, name], rel=2e-3)
    assert result.diagnostics["rejections_per_draw"] == pytest.approx(result.sample_stats["rejections"].double().mean())
    assert result.diagnostics["jump_acceptance"] == pytest.approx(result.sample_stats["jumped"].double().mean())


def test_a_long_runs_ess_from_some_chains_agrees_with_all():
    result = sample(standard_normal, 1, mixture=unit_mixture(1, 3.0), num_samples=600)
    # ESS from 128 chains of 600 draws has a relative error near 1.5%.
    assert result.diagnostics["ess_bulk"] == pytest.approx(az.ess(result.draws[..., 0].numpy()), rel=0.07)


def test_pareto_k_matches_arviz():
    log_weights = 1.5 * torch.randn(20_000)
    ours = evidence.estimate(evidence.Weights.of(log_weights[:7000]) + evidence.Weights.of(log_weights[7000:]))
    assert ours.pareto_k == pytest.approx(float(az.psislw(log_weights.numpy())[1]), abs=1e-3)
    assert ours.value == pytest.approx(float(log_weights.exp().mean().log()))


def test_two_standard_errors_cover_the_evidence_and_the_masses():
    target = spheres([0.7, 0.3], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5])
    results = [sample(target.log_prob, 2, seed=seed, num_samples=8, exploration=0.25) for seed in range(50)]
    for scores in (
        torch.tensor([result.log_evidence / result.log_evidence_error for result in results]),
        torch.tensor([(result.modes[0].mass - 0.7) / result.modes[0].mass_error for result in results]),
    ):
        assert (scores.abs() < 2).sum() >= 42  # fewer has probability 0.0005
        assert 0.65 < scores.std() < 1.35  # 3.5 standard errors; errors that are too wide fail too


def test_traffic_counts_every_move_between_modes():
    result = sample(spheres([0.7, 0.3], [[0.0], [12.0]], [1.0, 1.0]).log_prob, 1, num_chains=32, num_samples=300)
    modes = result.sample_stats["mode"]
    assert torch.equal(modes, (result.draws[..., 0] > 6).long())
    assert result.diagnostics["mode_traffic"][0][1] == ((modes[:, :-1] == 0) & (modes[:, 1:] == 1)).sum()


@pytest.mark.parametrize("kind", ["plain", "ties", "last bits", "infinite", "far"])
def test_the_fast_sort_orders_any_values(kind):
    noise = torch.randn(3, 1000)
    values = {
        "plain": noise.float(),
        "ties": noise.round(),
        "last bits": noise.sign() * (1 + 1e-15 * noise),
        "infinite": noise.masked_fill(noise.abs() > 2, torch.inf) * noise.sign(),
        "far": 1e12 + noise,
    }[kind]
    ordered, order = chains._sort(values)
    assert torch.equal(ordered, values.sort().values) and torch.equal(values.gather(1, order), ordered)
    assert torch.equal(order.sort().values, torch.arange(1000).expand(3, -1))


@pytest.mark.parametrize("count", [32, 1024])
def test_a_chain_that_stuck_outside_the_sampled_ones_lowers_the_ess(count):
    draws = torch.randn(2, count, 2**17 // count, generator=torch_generator())
    draws[0, 1, : draws.shape[2] // 2] = 3 * (count / 32) ** 0.5
    table = chains.of_all_chains(draws[:, ::2], draws.mean(2).T, draws.flatten(1).std(1))
    whole = chains.describe(draws, torch.float64)["ess_mean"]
    assert whole[0] < whole[1] / 5 and 0.5 < table["ess_mean"][0] / whole[0] < 2
    assert table["ess_bulk"][0] <= table["ess_mean"][0]
    assert table["ess_mean"][1] == 2 * chains.describe(draws[:, ::2], torch.float64)["ess_mean"][1]
