import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import torch_rgess as rg
from tests.seeds import shifted, torch_generator
from torch_rgess.mixtures.fitters import FITTERS
from torch_rgess.mixtures.grouping import group_modes, sum_by
from torch_rgess.mixtures.moments import Fit
from torch_rgess.mixtures.size import choose, pruned
from torch_rgess.mixtures.starts import kmeans_start, overall

EXACT = Fit(iterations=500, tolerance=1e-12)


def clusters(count=1500):
    return torch.cat([torch.randn(count, 2) @ torch.tensor([[1.0, 0.5], [0, 1]]), 0.6 * torch.randn(count // 2, 2) + 3])


def start(points, size, df=None):
    return kmeans_start(points, size, df, torch_generator())


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("em", GaussianMixture(2)),
        ("vi", BayesianGaussianMixture(n_components=2, weight_concentration_prior_type="dirichlet_distribution")),
    ],
)
def test_gaussian_fits_match_scikit_learn(name, peer):
    points = clusters(200)
    ours = FITTERS[name](points, start(points, 2), EXACT)
    peer.set_params(tol=1e-12, max_iter=1000, reg_covar=0, random_state=shifted()).fit(points.numpy())
    mine, theirs = ours.weights.argsort(), peer.weights_.argsort()
    for field in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(ours, field)[mine], getattr(peer, f"{field}_")[theirs], atol=1e-5)


def test_the_student_fit_is_the_maximum_likelihood_that_scipy_finds():
    x = stats.t.rvs(4, 2, 3, size=3000, random_state=shifted())
    points = torch.tensor(x)[:, None]
    ours = FITTERS["em"](points, start(points, 1, 30.0), EXACT)
    best = optimize.minimize(lambda p: -stats.t.logpdf(x, *p).mean(), [4, 2, 3], method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose([ours.df[0], ours.means[0, 0], ours.factors[0, 0, 0]], best, rtol=1e-4)


def test_each_component_gets_its_own_degrees_of_freedom():
    truth = rg.Mixture([0.5, 0.5], [[0.0] * 3, [60.0] * 3], torch.eye(3).expand(2, 3, 3), df=[3.0, 12.0])
    points = truth.sample(20_000, torch_generator())
    fitted = FITTERS["em"](points, truth.replace(df=torch.full((2,), 7.0)), EXACT)
    # 4.5 standard errors, by the Fisher information of 10,000 points in three dimensions.
    assert abs(fitted.df[0] - 3) < 0.3 and abs(fitted.df[1] - 12) < 3


@pytest.mark.parametrize(("name", "df"), [("em", None), ("em", 5.0), ("vi", None), ("sa", None)])
@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("case", ["identical", "two places", "fewer than dim", "one point", "collinear", "empty"])
def test_fits_survive_degenerate_points(name, df, shrink, case):
    points = {
        "identical": torch.full((30, 4), 0.1),
        "two places": torch.randn(2, 4).repeat(15, 1),
        "fewer than dim": torch.randn(3, 10),
        "one point": torch.randn(1, 4),
        "collinear": torch.randn(50, 1) * torch.tensor([1e-6, 1.0, 1e4]),
        "empty": torch.randn(50, 2),
    }[case]
    begin = start(points, 4, df)
    if case == "empty":
        begin = begin.replace(means=begin.means + 1e6 * torch.eye(4, 2))
    fitted = FITTERS[name](points, begin, Fit(iterations=20, shrink=shrink))
    assert fitted.log_prob(points).isfinite().all() and fitted.sample(50).isfinite().all()
    assert fitted.weights.sum() == pytest.approx(1) and (fitted.weights >= 0).all()


@pytest.mark.parametrize("name", FITTERS)
def test_fits_do_not_depend_on_units(name):
    points, scale = clusters(300), torch.tensor([1e-6, 1e3])
    plain, scaled = (FITTERS[name](x, start(x, 2), Fit(iterations=10, tolerance=0)) for x in (points, points * scale))
    assert torch.allclose(scaled.means / scale, plain.means, atol=1e-6)
    assert torch.allclose(scaled.factors / scale[:, None], plain.factors, atol=1e-6)


def test_stochastic_approximation_converges():
    mixture, truth = rg.Mixture([0.5, 0.5], [[-1.0], [1.0]], [[[4.0]]] * 2), torch.tensor([-3.0, 4.0])
    for step in range(300):
        points = (truth[(torch.rand(500) < 0.8).long()] + torch.randn(500))[:, None]
        mixture = FITTERS["sa"](points, mixture, Fit(step=step))
    # The last rate, 0.04, averages about 50 batches: 5,000 points in the lighter component.
    assert (mixture.means[:, 0] - truth).abs().max() < 4.5 / 5000**0.5
    assert abs(mixture.weights[1] - 0.8) < 4.5 * 0.4 / 25_000**0.5


def test_stochastic_approximation_resists_the_two_outliers_that_capture_em():
    truth = rg.Mixture([0.5, 0.5], [[0.0, 0.0], [5.0, 0.0]], torch.eye(2).expand(2, 2, 2))
    generator = torch_generator()
    points = torch.cat([truth.sample(48, generator), torch.tensor([[30.0, 0.0], [30.3, 0.4]])])
    em, sa = FITTERS["em"](points, start(points, 2), EXACT), FITTERS["sa"](points, truth, Fit(step=200))
    assert em.means[:, 0].max() > 30 and torch.linalg.eigvalsh(em.covariances).min() < 1e-3
    assert (sa.means - truth.means).abs().max() < 0.2 and torch.linalg.eigvalsh(sa.covariances).min() > 0.9


@pytest.mark.parametrize("size", [1, 3])
def test_held_out_likelihood_finds_the_clusters(size):
    """Not the number of components: EM can share a cluster between two, or give one to a few outliers."""
    train, held_out = (torch.randn(3000, 2) + 8 * torch.randint(size, (3000, 1)) for _ in range(2))
    mixture, generator = overall(train), torch_generator()
    for _ in range(4):
        refit = lambda x, begin: FITTERS["em"](x, begin, Fit(iterations=50, tolerance=1e-4))  # noqa: E731
        mixture = choose(mixture, train, None, held_out, refit, 3, generator).mixture
    truth = rg.Mixture(
        [1 / size] * size, 8.0 * torch.arange(size)[:, None].expand(-1, 2), torch.eye(2).expand(size, 2, 2)
    )
    x = truth.sample(20_000, generator)
    # Twice 3,000 times the loss is chi-squared, with 6 degrees of freedom for each component.
    assert (truth.log_prob(x) - mixture.log_prob(x)).mean() < stats.chi2.isf(1e-6, 6 * len(mixture)) / 6000
    masses = sum_by(group_modes(mixture), mixture.weights)
    assert len(masses) >= size and (masses[:size] - 1 / size).abs().max() < 4.5 * (0.25 / 3000) ** 0.5


@pytest.mark.parametrize("size", [3, 50])
def test_pruning_leaves_one_of_each_set_of_copies_with_all_their_weight(size):
    means = 20.0 * torch.arange(size)[:, None].expand(-1, 2)
    copies = rg.Mixture([1 / (3 * size)] * 3 * size, means.repeat(3, 1), torch.eye(2).expand(3 * size, 2, 2))
    left = pruned(copies, means.repeat(40, 1) + torch.randn(40 * size, 2))
    assert torch.equal(left.means[:, 0].sort().values, means[:, 0])
    assert torch.allclose(left.weights, torch.tensor(1 / size), rtol=1e-6)
