"""Variational Bayes for a Gaussian mixture: Bishop (2006), section 10.2."""

import math

import torch
from torch import Tensor

from .linalg import outer, safe_cholesky
from .mixture import Mixture
from .moments import Fit, moments
from .starts import overall


def fit_variational(points: Tensor, start: Mixture, fit: Fit) -> Mixture:
    """The mixture of expected weights, means and inverse expected precisions.

    The prior is scikit-learn's: α₀ = 1/K, β₀ = 1, ν₀ = d, and the points' own mean and covariance as m₀ and W₀⁻¹.
    """
    prior, dim = overall(points, fit.group), start.dim
    half_steps = torch.arange(dim, dtype=points.dtype, device=points.device) / 2
    responsible = mixture = start.replace(df=None)
    previous = -math.inf
    for _ in range(fit.iterations):
        sums = moments(points, responsible, fit)
        count = sums.mass.clamp_min(1e-30)
        shift = sums.first / count[:, None]
        centre = responsible.means + (responsible.factors @ shift[..., None])[..., 0]  # (10.52)
        scatter = sums.second - count[:, None, None] * outer(shift)
        scatter = responsible.factors @ scatter @ responsible.factors.mT  # N S (10.53)
        alpha, beta, nu = 1 / len(start) + count, 1 + count, dim + count  # (10.58), (10.60), (10.63)
        means = (prior.means + count[:, None] * centre) / beta[:, None]  # (10.61)
        spread = prior.covariances + scatter + (count / beta)[:, None, None] * outer(centre - prior.means)  # (10.62)
        mixture = Mixture.from_fields(alpha / alpha.sum(), means, safe_cholesky(spread / nu[:, None, None]))
        # (10.67) is a Gaussian mixture's responsibility, with these terms in place of the log weights.
        log_det = (nu[:, None] / 2 - half_steps).digamma().sum(1) + dim * (2 / nu).log()  # (10.65) less log|νW|
        responsible = mixture.reweighted((alpha.digamma() + log_det / 2 - dim / (2 * beta)).softmax(0))
        score = float(sums.log_likelihood / count.sum())
        if abs(score - previous) < fit.tolerance:
            break
        previous = score
    return mixture
