"""More components than the data need, so that copies touch and components are empty."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import gammaln, logsumexp

from tests.seeds import numpy_generator
from tests.support import Z, assert_evidence, sample

Y = np.array([-3.4, -2.9, -2.2, -3.1, 2.6, 3.3, 3.0])
PRIOR_SD, GRID = 4.0, np.array([-3.0, 0.0, 3.0, 7.0])


def log_prob(x):
    """Unit normals, with weights ∝ Exp(1) variables whose logs are the first half of x."""
    logs, means = x.chunk(2, 1)
    terms = logs.log_softmax(1)[:, None] - (torch.tensor(Y)[:, None] - means[:, None]).square() / 2
    prior = logs - logs.exp() - (means / PRIOR_SD).square() / 2 - math.log(PRIOR_SD * (2 * math.pi) ** 0.5)
    return terms.logsumexp(2).sum(1) + prior.sum(1) - len(Y) / 2 * math.log(2 * math.pi)


def features(weights, means):
    """What does not depend on the labels."""
    density = (weights[..., None] * np.exp(-((means[..., None] - GRID) ** 2) / 2)).sum(-2)
    return np.concatenate([np.sort(weights), np.sort(means), density], -1)


def gibbs(count, chains=2000, sweeps=150):
    rng, kept = numpy_generator(), []
    own = rng.integers(count, size=(chains, len(Y)))
    for _ in range(sweeps):
        members = own[..., None] == np.arange(count)
        precision = members.sum(1) + PRIOR_SD**-2
        means = rng.normal((members * Y[:, None]).sum(1) / precision, precision**-0.5)
        weights = rng.gamma(1 + members.sum(1))
        weights /= weights.sum(1, keepdims=True)
        scores = np.log(weights)[:, None] - (Y[:, None] - means[:, None]) ** 2 / 2
        own = (scores + rng.gumbel(size=scores.shape)).argmax(2)
        kept.append(features(weights, means))
    return np.mean(kept[100:], 0)


def log_evidence(count):
    """Over every assignment."""
    members = np.array(list(itertools.product(range(count), repeat=len(Y))))[..., None] == np.arange(count)
    sizes, sums = members.sum(1), (members * Y[:, None]).sum(1)
    each = gammaln(1 + sizes) - np.log1p(sizes * PRIOR_SD**2) / 2 + sums**2 / (sizes + PRIOR_SD**-2) / 2
    return (
        logsumexp(each.sum(1)) + gammaln(count) - gammaln(count + len(Y)) - (Y @ Y + len(Y) * math.log(2 * math.pi)) / 2
    )


@pytest.mark.parametrize("count", [3, 4])
def test_spare_components_agree_with_gibbs_and_with_enumeration(count):
    result = sample(log_prob, 2 * count, num_samples=60)
    assert result.symmetry_order == math.factorial(count) and result.converged
    assert_evidence(result, log_evidence(count))
    logs, means = result.draws.chunk(2, 2)
    ours, theirs = features(logs.softmax(2).numpy(), means.numpy()).mean(1), gibbs(count)
    error = np.hypot(*(each.std(0) / len(each) ** 0.5 for each in (ours, theirs)))
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < Z * error).all()
    assert sum(mode.mass for mode in result.modes) == pytest.approx(1, abs=0.01)
