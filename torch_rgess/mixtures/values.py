"""Fitting a mixture to the target's values at points that were drawn from a known density g.

With w = π/g and r = q/g, the loss is the mean of  w log(w/r) - w + r,  which estimates KL(π ‖ q). Unlike the weighted
log-likelihood, each of its terms vanishes where q is right, so its noise falls with the misfit. EM's sums are taken in
the same way: as their exact values under q, plus the sums under the signed weights w - r.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .em import maximise
from .linalg import identity
from .mixture import Mixture
from .moments import Fit, Moments, moments

LONGEST_STEP = 0.6  # in a component's weight, mean and covariance, relative to itself: they must stay positive
OVERSHOOT = 1.6  # EM's steps are too short wherever components overlap, and any factor under 2 converges
CHECK_EVERY = 4  # steps


class Values(NamedTuple):
    x: Tensor  # [n, dim]
    log_g: Tensor  # [n]
    weights: Tensor  # [n] w, with a mean of one over all points

    def ratios(self, mixture: Mixture) -> Tensor:
        return mixture.log_prob(self.x) - self.log_g

    def misfit(self, mixture: Mixture) -> float:
        log_r, w = self.ratios(mixture), self.weights
        return float((w.xlogy(w) - w * log_r - w + log_r.exp()).mean())


def fit_values(train: Values, held_out: Values, start: Mixture, fit: Fit) -> tuple[Mixture, float]:
    """The best mixture on the way from ``start``, and its held-out misfit."""
    best, least, mixture = start, held_out.misfit(start), start
    last = least
    for step in range(1, fit.iterations + 1):
        mixture = maximise(_sums(train, mixture), mixture, start, fit)
        if step % CHECK_EVERY == 0:
            misfit = held_out.misfit(mixture)
            best, least = (mixture, misfit) if misfit < least else (best, least)
            if not misfit < last - fit.tolerance:
                break
            last = misfit
    return best, least


def _sums(values: Values, mixture: Mixture) -> Moments:
    signed = (values.weights - values.ratios(mixture).exp()) / len(values.x)
    change, mass, eye = moments(values.x, mixture, Fit(weights=signed)), mixture.weights, identity(mixture.means)
    sizes = [change.mass.abs(), change.pull.abs(), change.first.norm(dim=1)]
    sizes.append(torch.linalg.eigvalsh(change.second).abs().amax(1))
    step = (LONGEST_STEP * mass / torch.stack(sizes).amax(0).clamp_min(1e-300)).clamp_max(OVERSHOOT)
    log_tail = torch.zeros_like(mass)
    if mixture.df is not None:
        log_tail = ((mixture.df + mixture.dim) / 2).digamma() - (mixture.df / 2).digamma()
    return Moments(
        mass + step * change.mass,
        step.clamp_max(1).square() * change.squared_mass,
        mass + step * change.pull,
        step[:, None] * change.first,
        mass[:, None, None] * eye + step[:, None, None] * change.second,
        mass * log_tail + step * change.log_tail,
        change.log_likelihood,
    )
