"""Stochastic approximation for a Gaussian mixture: the paper's equations 10 to 12, corrected."""

import torch
from torch import Tensor

from .linalg import identity, safe_cholesky
from .mixture import Mixture
from .moments import Fit, moments


def rate(step: int) -> float:
    """Robbins-Monro: the sum diverges and the sum of squares does not. The 10 delays the decay past a far start."""
    return 0.3 * (1 + step / 10) ** -0.6


def fit_stochastic(points: Tensor, start: Mixture, fit: Fit) -> Mixture:
    """One step down KL(π ‖ q). With gⱼ = fⱼ/q, averages over the points, and r the rate:

        wⱼ += r wⱼ (mean gⱼ - 1);   μⱼ += r mean gⱼ (x - μⱼ);   Σⱼ += r mean gⱼ ((x - μⱼ)(x - μⱼ)ᵀ - Σⱼ)

    The factor wⱼ keeps the weights on the simplex, and dropping Σ⁻¹ from the mean's step frees it from the units.
    """
    mixture = start.replace(df=None)
    sums = moments(points, mixture, fit)
    mass = sums.mass.clamp_min(1e-30)
    shares = mass / mass.sum()
    # r mean gⱼ; at 1 or more, the old covariance would get a negative weight.
    step = (rate(fit.step) * shares / mixture.weights.clamp_min(1e-30)).clamp_max(0.5)
    shift = step[:, None] * sums.first / mass[:, None]
    scatter = torch.lerp(identity(shift), sums.second / mass[:, None, None], step[:, None, None])
    return Mixture.from_fields(
        torch.lerp(mixture.weights, shares, rate(fit.step)),
        mixture.means + (mixture.factors @ shift[..., None])[..., 0],
        mixture.factors @ safe_cholesky(scatter),
    )
