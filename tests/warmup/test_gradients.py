"""The warm-up by gradients, on targets whose answers are known in closed form."""

import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rgess as rg
from tests.support import Z, assert_mean, assert_moments, assert_weighs, sample, spheres, standard_normal
from torch_rgess.warmup.adaptation import annealing, regrouping

DIM = 80
SCALES = torch.logspace(-1, 1, DIM, dtype=torch.float64)


def logistic(x):
    return -2 * torch.logaddexp(x / 2, -x / 2).sum(1)


def gumbel(x):
    return -(x + (-x).exp()).sum(1)


def innovations(x):
    x = x / SCALES
    return torch.cat([x[..., :1], x[..., 1:] - 0.5 * x[..., :-1]], -1)


def autoregression(x):
    """Normalised, since the scales' product is 1."""
    return gumbel(innovations(x))


def assert_answers_the_autoregression(result):
    assert_moments(
        innovations(result.draws).unflatten(2, (5, -1)).transpose(2, 3).flatten(1, 2), np.euler_gamma, math.pi**2 / 6
    )
    assert abs(result.log_evidence) < Z * result.log_evidence_error < 0.5
    assert result.converged and len(result.modes) == 1 and result.diagnostics["leaps_per_draw"] > 0


def test_one_mode_that_no_gaussian_fits_turns_to_gradients_and_its_mixture_can_be_given_back(tmp_path):
    result = sample(autoregression, DIM, output=rg.Output(folder=tmp_path))
    assert_answers_the_autoregression(result)
    assert len(result.draws) == 64 and result.diagnostics["searches"] >= 64
    assert "temper" not in {entry["stage"] for entry in result.history}
    loaded = rg.load(tmp_path)
    assert torch.equal(loaded.draws, result.draws) and not loaded.sample_stats["diverging"].any()
    again = sample(autoregression, DIM, mixture=loaded.mixture, num_chains=70, warmup_steps=10, seed=1)
    assert_answers_the_autoregression(again)
    assert len(again.draws) == 70

    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert {"warmup/divergent_share", "sampling/divergent_share"} <= set(tags)


def test_the_edge_of_the_support_does_not_drive_trajectories_to_ever_more_steps():
    def half_normals(x):
        return standard_normal(x).where((x[:, :2] > 0).all(1), -torch.inf)

    result = sample(half_normals, 6, sampler=rg.Sampler(gradients=True), num_chains=256, num_samples=100)
    assert result.diagnostics["leaps_per_draw"] < 128
    assert_moments(result.draws[..., :2], math.sqrt(2 / math.pi), 1 - 2 / math.pi)


def test_the_default_shape_stays_where_jumps_work():
    result = sample(lambda x: standard_normal(x / SCALES[:60]), 60, num_samples=8)
    assert result.draws.shape == (1024, 8, 60) and result.diagnostics["leaps_per_draw"] == 0
    assert_mean((result.draws / SCALES[:60]).square().mean(2), 1.0)


@pytest.mark.parametrize("kind", ["apart", "nested"])
def test_two_modes_in_many_dimensions_get_their_masses(kind):
    means = torch.stack([torch.zeros(60), torch.full((60,), 3.0 if kind == "apart" else 0.0)])
    target = spheres([0.3, 0.7], means - 1.5, [1.0, 0.9 if kind == "apart" else 0.2])
    result = sample(target.log_prob, 60, num_chains=256, num_samples=40, sampler=rg.Sampler(gradients=True))
    parts = target.component_distribution.log_prob(result.draws[..., None, :])
    assert_mean(parts[..., 0] > parts[..., 1], 0.3)
    assert abs(result.log_evidence) < 1e-9 and result.converged  # the fit is exact, up to rounding


@pytest.mark.parametrize("sign", [1, -1], ids=["alike, so that warps work", "mirrored"])
def test_two_skewed_modes_get_their_masses_and_evidence_where_plain_jumps_fail(sign, tmp_path):
    def target(x):
        return torch.logaddexp(gumbel(x - 4), gumbel(sign * (x + 4)) + 1)

    result = sample(target, DIM, output=rg.Output(folder=tmp_path, tensorboard=False), num_samples=48)
    assert_mean(result.draws.mean(2) > 0, 1 / (1 + math.e))
    assert abs(result.log_evidence - math.log(1 + math.e)) < Z * result.log_evidence_error < 0.5
    assert (
        len(result.modes) == 2 and rg.load(tmp_path).mixture.tuning.hmc.annealing == result.mixture.tuning.hmc.annealing
    )
    assert result.mixture.tuning.hmc.annealing is not None


def test_masses_that_no_jump_can_check_are_in_doubt(monkeypatch):
    monkeypatch.setattr(annealing, "MOST_STEPS", 1)
    result = sample(lambda x: torch.logaddexp(gumbel(x - 3), gumbel(-x - 3) + 1), 260, num_samples=20)
    assert len(result.modes) == 2 and not result.converged
    assert any("masses of the 2 modes are unreliable" in each for each in result.warnings)


def test_interrupts_all_through_a_run_change_no_draw(tmp_path):
    left, stages = [0], 0

    def target(x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return gumbel(x)

    def run(folder):
        output = rg.Output(folder=folder, resume="auto", tensorboard=False)
        return sample(target, 60, num_samples=12, output=output)

    unbroken = run(tmp_path / "unbroken")
    for calls in range(50, 600, 15):
        left[0] = calls
        try:
            result = run(tmp_path / "broken")
            break
        except KeyboardInterrupt:
            stages += 1
    assert stages >= 4 and torch.equal(result.draws, unbroken.draws) and result.diagnostics["leaps_per_draw"] > 0


def test_no_tensor_is_made_without_its_device():
    with torch.device("meta"):
        result = sample(gumbel, 60, device="cpu", num_samples=8)
    assert result.draws.isfinite().all() and result.diagnostics["leaps_per_draw"] > 0


def test_hmc_that_loses_what_the_search_found_does_not_pass(monkeypatch):
    monkeypatch.setattr(regrouping, "_owners", lambda draws: -torch.arange(len(draws.x)).clamp_max(1))
    target = spheres([0.7, 0.3], [[0.0, 0.0], [20.0, 0.0]], [1.0, 1.0])
    result = sample(target.log_prob, 2, sampler=rg.Sampler(gradients=True), num_samples=20)
    assert not result.converged and any("does not cover" in each for each in result.warnings)


def test_gradients_can_be_asked_for_but_not_from_a_black_box():
    result = sample(logistic, 3, sampler=rg.Sampler(gradients=True))
    assert_moments(result.draws, 0.0, math.pi**2 / 3)
    assert len(result.draws) == 1024 and result.diagnostics["leaps_per_draw"] > 0
    with pytest.raises(rg.InputError, match="autograd does not work"):
        sample(rg.NumpyTarget(lambda x: -(x**2).sum(1), vectorize=True), 3, sampler=rg.Sampler(gradients=True))


@pytest.mark.parametrize("dim", [50, 51])
def test_a_narrower_mode_that_random_starts_miss_is_found_with_or_without_covariances(dim):
    """Its basin opens away from the three wide modes, well outside the start."""
    target = spheres([0.1, 0.2, 0.3, 0.4], 30 * torch.eye(4, dim), [1, 1, 1, 0.8])
    assert_weighs(sample(target.log_prob, dim, num_chains=256, num_samples=40), target)
