import pytest
import torch

import torch_rgess as rg
from tests.support import sample, spheres, standard_normal, unit_mixture


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("trapped", [512, 3])
def test_trapped_chains_are_reported_in_any_order(trapped):
    target = spheres([0.9, 0.1], [[0.0] * 8, [10.0] * 8], [1.0, 1.0])
    start = (torch.randn(1024, 8) + 10 * (torch.arange(1024) < trapped)[:, None])[torch.randperm(1024)]
    with pytest.warns(rg.SamplingWarning, match="chains disagree"):
        result = sample(target.log_prob, init=start, mixture=unit_mixture(8), warmup_steps=0, num_samples=20)
    assert not result.converged


@pytest.mark.parametrize(
    ("log_prob", "options"),
    [
        (lambda x: 0 * x.sum(1), {"dim": 1}),
        (lambda x: -(x[:, 0] ** 2), {"dim": 2}),
        (lambda x: torch.nn.functional.logsigmoid(x[:, 0]), {"dim": 1}),
        (lambda x: 0 * x.sum(1), {"bounds": [(0, None)]}),
        (lambda x: x.sum(1), {"dim": 1}),
    ],
    ids=["flat", "one flat axis", "separation", "flat and positive", "rising"],
)
def test_an_improper_target_is_reported(log_prob, options):
    try:
        result = sample(log_prob, exploration=0.25, num_chains=256, num_samples=100, **options)
    except rg.InputError as error:
        assert "improper" in str(error)
    else:
        assert not result.converged and says(result, "improper")


@pytest.mark.parametrize(("wrap", "dim"), [(lambda f: f, 3), (lambda f: f, 200), (rg.NumpyTarget, 3)])
def test_a_negative_log_density_is_named_at_once(wrap, dim):
    with pytest.raises(rg.InputError, match="change its sign"):
        sample(wrap(lambda x: ((x - 1) ** 2).sum(-1) / 2), dim)


def test_a_log_density_that_rises_too_slowly_for_the_optimisations_is_named_by_tempering():
    with pytest.raises(rg.InputError, match="rises without limit"):
        sample(lambda x: x.abs().sum(1), 2, exploration=0.25)


def test_chains_still_on_their_way_are_reported():
    start = 1.5 + torch.randn(1024, 1)
    result = sample(
        standard_normal, init=start, kernel="random_walk", mixture=unit_mixture(1), warmup_steps=0, num_samples=100
    )
    assert not result.converged and says(result, "drifting")


def in_float32(function):
    """A NumPy function that rounds its argument out of the sampler's reach, so that no evaluation is more precise."""
    return lambda x: torch.from_numpy(function(x.detach().numpy().astype("float32")))


def test_float32_is_doubted_only_when_it_is_too_coarse():
    def run(offset, wrap):
        return sample(wrap(lambda x: -(x**2).sum(1) / 2 - offset), 2, dtype=torch.float32)

    fine, coarse, mended = run(1e5, in_float32), run(1.2e7, in_float32), run(1.2e7, lambda function: function)
    assert fine.converged and not fine.warnings
    assert not coarse.converged and says(coarse, "too coarse")
    assert mended.converged and not mended.warnings and mended.diagnostics["dropped_shortcuts"] == ["float32"]


def test_a_ridge_thinner_than_rounding_is_doubted():
    @in_float32
    def log_prob(x):
        return -((x[:, 0] - 5) ** 2) / 2 - 1e16 * (x[:, 0] - x[:, 1]) ** 2

    start = (5 + torch.randn(256, 1)).float().expand(-1, 2)
    ridge = rg.Mixture([1.0], [[5.0, 5.0]], [[[1.0, 1.0], [1.0, 1.0 + 1e-13]]])
    assert says(sample(log_prob, init=start, mixture=ridge, num_samples=4, warmup_steps=0), "next. Use float64")


@pytest.mark.parametrize(("chains", "draws"), [(1024, 1), (1, 50), (2, 4)])
def test_too_few_draws_are_not_enough(chains, draws):
    result = sample(standard_normal, 2, num_chains=chains, num_samples=draws)
    assert result.draws.shape == (chains, draws, 2) and not result.converged
    assert "NOT converged" in str(result.summary())


def test_the_evidence_says_when_it_is_unreliable_or_undefined():
    narrow = sample(standard_normal, 6, mixture=unit_mixture(6, 0.4), num_samples=20)
    assert "unreliable" in narrow.log_evidence_note and says(narrow, "log evidence")
    walk = sample(standard_normal, 1, kernel="random_walk", mixture=unit_mixture(1), num_samples=20)
    assert "undefined" in walk.log_evidence_note and walk.log_evidence != walk.log_evidence
