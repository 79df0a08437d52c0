"""Start at exact draws, step, and test that the distribution has not moved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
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


def funnel_log_prob(x):
    """Neal's: x₀ is N(0, 2.5²), and x₁ is N(0, exp x₀) given x₀. Steps that suit its mouth fail in its neck."""
    return -((x[:, 0] / 2.5) ** 2 + x[:, 0] + x[:, 1] ** 2 * (-x[:, 0]).exp()) / 2


def funnel_draws():
    a, b = numpy_generator(2).normal(size=(2, CHAINS))
    return torch.tensor(np.stack([2.5 * a, b * np.exp(1.25 * a)], 1))


def _bent_scores(first, second):
    a = stats.norm.ppf(0.6 * stats.norm.cdf(first, -1, 1) + 0.4 * stats.norm.cdf(first, 2, 0.5))
    return a, (second - 0.3 * first**2) / 0.7


class Exact(NamedTuple):
    log_prob: Callable
    draws: Callable
    scores: Callable  # the two coordinates -> independent standard normals, under the target
    moved: float  # the least share of the chains that a sound kernel moves


BENT = Exact(log_prob, exact_draws, _bent_scores, 0.8)
FUNNEL = Exact(funnel_log_prob, funnel_draws, lambda first, second: (first / 2.5, second * np.exp(-first / 2)), 0.6)
on_both_targets = pytest.mark.parametrize("exact", [BENT, FUNNEL], ids=["bent", "funnel"])


def is_invariant(step, exact=BENT):
    """``step`` maps exact draws, ``[CHAINS, 2]``, to where the chains end."""
    start = exact.draws()
    end = step(start).cpu()
    assert (end != start).any(1).double().mean() > exact.moved, "a kernel that stays put proves nothing"
    a, b = exact.scores(*end.numpy().T)
    tests = [stats.kstest(a, "norm"), stats.kstest(b, "norm"), stats.kstest(a**2 + b**2, "chi2", (2,))]
    return min(test.pvalue for test in [*tests, stats.kstest((a + b) / 2**0.5, "norm")]) > LEVEL
