import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.seeds import torch_generator
from tests.support import assert_mean
from torch_rgess.mixtures.fisher import fit_fisher
from torch_rgess.mixtures.low_rank import LowRank


def random_low_rank(count, dim, rank, generator):
    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    directions, scales, variances = (
        torch.linalg.qr(normal(count, dim, dim)).Q[..., :rank],
        normal(count, dim).exp(),
        normal(count, rank).exp(),
    )
    inner = torch.eye(dim) + directions * (variances - 1)[:, None] @ directions.mT
    mixture = LowRank(normal(count).softmax(0), normal(count, dim), scales, directions, variances)
    return mixture, scales[..., None] * inner * scales[:, None]


@given(st.integers(1, 3), st.integers(3, 8), st.integers(0, 3), st.integers(0, 999))
def test_it_is_the_mixture_of_its_dense_covariances(count, dim, rank, seed):
    generator = torch_generator(seed)
    mixture, covariances = random_low_rank(count, dim, rank, generator)
    x, own = torch.randn(7, dim, generator=generator), torch.arange(7) % count
    parts = torch.distributions.MultivariateNormal(mixture.means, covariances).log_prob(x[:, None])
    torch.testing.assert_close(mixture.log_prob(x), (parts + mixture.weights.log()).logsumexp(1))
    torch.testing.assert_close(mixture.covariances, covariances)
    torch.testing.assert_close(mixture.spread(own, x), (covariances[own] @ x[..., None])[..., 0])
    torch.testing.assert_close(mixture.pulls(x), mixture.dense().pulls(x))


def test_its_draws_have_its_covariance():
    mixture, covariances = random_low_rank(1, 4, 2, torch_generator())
    x = mixture.sample(40_000, torch_generator(1)).view(400, 100, 4) - mixture.means
    assert_mean(x[..., None] * x[..., None, :], covariances[0])


def test_gradients_find_a_wide_and_a_stiff_direction_from_fewer_points_than_dimensions():
    dim, generator = 1500, torch_generator()
    directions = torch.linalg.qr(torch.randn(1, dim, 2, generator=generator)).Q
    truth = LowRank(
        torch.ones(1), torch.zeros(1, dim), torch.logspace(-2, 2, dim)[None], directions, torch.tensor([[100, 0.01]])
    )
    x = truth.sample(900, generator)
    fit = fit_fisher(x[None], -truth.pulls(x), LowRank.diagonal(truth.means, torch.ones(1, dim)), generator)
    # A diagonal would be off a hundredfold along each of the two.
    ratios = fit.distances((directions[0] * truth.scales.T).T)[0] * truth.variances[0]
    assert fit.directions.shape[2] < 20 and (ratios.log().abs() < torch.tensor(10.0).log()).all(), ratios
