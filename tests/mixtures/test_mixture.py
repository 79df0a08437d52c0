import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_rgess as rg
from tests.seeds import numpy_generator, torch_generator
from torch_rgess.mixtures.grouping import group_modes
from torch_rgess.mixtures.linalg import nearest_psd, safe_cholesky


@given(st.integers(1, 4), st.integers(1, 5), st.booleans(), st.integers(0, 999))
def test_densities_match_scipy(size, dim, student, seed):
    rng = numpy_generator(seed)
    weights, means, roots = (
        rng.dirichlet(np.ones(size)),
        rng.normal(size=(size, dim)),
        rng.normal(size=(size, dim, dim)),
    )
    covariances, df, x = (
        roots @ roots.transpose(0, 2, 1) + np.eye(dim),
        rng.uniform(1, 30, size),
        rng.normal(size=(7, dim)),
    )
    parts = [
        stats.multivariate_t(mean, covariance, nu) if student else stats.multivariate_normal(mean, covariance)
        for mean, covariance, nu in zip(means, covariances, df, strict=True)
    ]
    mixture = rg.Mixture(weights, means, covariances, df if student else None)
    truth = np.log(sum(weight * part.pdf(x) for weight, part in zip(weights, parts, strict=True)))
    np.testing.assert_allclose(mixture.log_prob(torch.tensor(x)), truth, rtol=1e-9)


def test_draws_follow_the_density_across_chunks():
    mixture = rg.Mixture([0.3, 0.7], [[-3.0], [2.0]], [[[4.0]], [[0.25]]], df=[3.0, 9.0])
    mixture.chunk_rows = 999
    x = mixture.sample(20_000, torch_generator())[:, 0]
    assert stats.kstest(x, lambda x: 0.3 * stats.t.cdf(x, 3, -3, 2) + 0.7 * stats.t.cdf(x, 9, 2, 0.5)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0.5]}, "sum to 1"),
        ({"weights": [0.5, 0.5]}, r"shape \[K\]"),
        ({"means": [[0.0, float("nan")]]}, "finite"),
        ({"covariances": [[1.0, 1.0]]}, "must have shape"),
        ({"covariances": [[[1.0, 2.0], [2.0, 1.0]]]}, "positive definite"),
        ({"covariances": [[[1.0, 0.5], [0.0, 1.0]]]}, "symmetric"),
        ({"df": 0}, "df"),
        ({"means": "x"}, "array of numbers"),
    ],
)
def test_an_invalid_mixture_is_refused(change, message):
    with pytest.raises(rg.InputError, match=message):
        rg.Mixture(**{"weights": [1.0], "means": [[0.0, 0.0]], "covariances": torch.eye(2)[None], **change})


def test_highams_repair_of_a_known_matrix():
    # [[1, 2], [2, 1]] has eigenvalues 3 and -1, on (1, 1) and (1, -1).
    assert torch.allclose(nearest_psd(torch.tensor([[1.0, 2.0], [2.0, 1.0]])), torch.full((2, 2), 1.5))


@given(st.integers(-8, 8))
def test_the_repair_does_not_depend_on_units(power):
    matrix, scale = torch.tensor([[[1.0, 1.1], [1.1, 1.0]]]), torch.tensor([10.0**power, 1.0])
    assert torch.allclose(
        safe_cholesky(matrix * scale * scale[:, None]) / scale[:, None], safe_cholesky(matrix), atol=1e-6
    )


def test_overlapping_components_make_one_mode():
    mixture = rg.Mixture([0.1, 0.2, 0.3, 0.4], [[0.0], [1.5], [3.0], [12.0]], torch.ones(4, 1, 1))
    assert group_modes(mixture).tolist() == [0, 0, 0, 1]


def test_the_target_joins_a_gap_in_a_thin_winding_ridge():
    def log_prob(x):
        return -0.5 * ((x[:, 1] - x[:, 0].sin()) / 0.02) ** 2

    along = torch.tensor([-0.7, 0.5])
    tangents = torch.stack([torch.ones(2), along.cos()], 1)
    covariances = 0.2**2 * tangents[:, :, None] * tangents[:, None] + torch.tensor([0, 0.02**2]).diag()
    mixture = rg.Mixture([0.5, 0.5], torch.stack([along, along.sin()], 1), covariances, df=[4.0, 4.0])
    assert group_modes(mixture).max() == 1 and group_modes(mixture, log_prob).max() == 0


@given(st.integers(1, 5), st.floats(-2, 0), st.integers(0, 999))
def test_the_target_does_not_join_two_gaussians_with_a_valley_between_them(dim, log_width, seed):
    rng, width = numpy_generator(seed), 10**log_width
    means = np.zeros((2, dim))
    means[1, 0] = 2.8 * (1 + width)
    shear = np.eye(dim) + np.tril(rng.normal(size=(dim, dim)), -1)
    covariances = np.array([1, width**2])[:, None, None] * (shear @ shear.T)
    weights = np.array([1, width**dim])  # of one height
    mixture = rg.Mixture(weights / weights.sum(), means @ shear.T, covariances)
    assert group_modes(mixture, mixture.log_prob).max() == 1
