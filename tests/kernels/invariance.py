"""Start at exact draws, step, and test that the distribution has not moved."""

import numpy as np
import torch
from scipy import stats

import torch_rgess as rg
from tests.seeds import numpy_generator

CHAINS, STEPS = 20_000, 12
LEVEL = 1e-4


def log_prob(x):
    """x₀ is 0.6 N(-1, 1) + 0.4 N(2, 0.5²), and x₁ is N(0.3 x₀², 0.7²) given x₀."""
    first = torch.logaddexp(np.log(0.6) - 0.5 * (x[:, 0] + 1) ** 2, np.log(0.8) - 2 * (x[:, 0] - 2) ** 2)
    return first - 0.5 * ((x[:, 1] - 0.3 * x[:, 0] ** 2) / 0.7) ** 2


def exact_draws():
    rng = numpy_generator(1)
    first = np.where(rng.random(CHAINS) < 0.6, rng.normal(-1, 1, CHAINS), rng.normal(2, 0.5, CHAINS))
    return torch.tensor(np.stack([first, rng.normal(0.3 * first**2, 0.7)], 1))


def poor_mixture(df=None):
    covariances = [[[1.5, 0.4], [0.4, 1.0]], [[0.3, 0.0], [0.0, 0.5]], [[4.0, -1.0], [-1.0, 3.0]]]
    return rg.Mixture([0.2, 0.5, 0.3], [[-1.5, 0.0], [1.5, 1.5], [0.0, 1.0]], covariances, df=df)


def is_invariant(step):
    """``step`` maps exact draws, ``[CHAINS, 2]``, to where the chains end."""
    start = exact_draws()
    end = step(start).cpu()
    assert (end != start).any(1).double().mean() > 0.8, "a kernel that stays put proves nothing"
    first, second = end.numpy().T
    # Under the target these are independent standard normals.
    a = stats.norm.ppf(0.6 * stats.norm.cdf(first, -1, 1) + 0.4 * stats.norm.cdf(first, 2, 0.5))
    b = (second - 0.3 * first**2) / 0.7
    tests = [stats.kstest(a, "norm"), stats.kstest(b, "norm"), stats.kstest(a**2 + b**2, "chi2", (2,))]
    return min(test.pvalue for test in [*tests, stats.kstest((a + b) / 2**0.5, "norm")]) > LEVEL
