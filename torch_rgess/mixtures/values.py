"""Fitting a mixture to the target's values at points that were drawn from a known density g.

With w = π/g, r = q/g and R = w/r, the misfit is the mean of  (wR - 2w + r)/2,  which estimates χ²(π ‖ q)/2. A chain
stays at a point for about R draws, so this is what jumps pay for, where the KL would neglect the tails. Unlike in a
weighted log-likelihood each term vanishes where q is right, so the noise falls with the misfit. EM's sums are taken in
the same way: as their exact values under q, plus the sums under the signed weights (wR - r)/2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .em import maximise
from .linalg import identity
from .mixture import Mixture
from .moments import Fit, Moments, moments

LONGEST_STEP = 0.6  # in a component's weight, mean and covariance, relative to itself: they must stay positive
OVERSHOOT = 1.6  # EM's steps are too short wherever components overlap
CAP = 50.0  # on R: beyond it the loss grows as the KL does, so that one point cannot take the fit
CHECK_EVERY = 4  # steps


class Values(NamedTuple):
    x: Tensor  # [n, dim]
    log_g: Tensor  # [n]
    weights: Tensor  # [n] w, with a mean of one over all points

    @property
    def effective_size(self) -> Tensor:
        """Kish's, and at least one."""
        return (self.weights.sum().square() / self.weights.square().sum()).nan_to_num(1.0).clamp_min(1.0)

    def ratios(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        """r, and log R = log w/r."""
        log_r = mixture.log_prob(self.x) - self.log_g
        return log_r.exp(), (self.weights.log() - log_r).clamp_min(-700)

    def misfit(self, mixture: Mixture) -> float:
        return self.misfit_of(*self.ratios(mixture))

    def misfit_of(self, r: Tensor, log_ratio: Tensor) -> float:
        excess = (log_ratio - math.log(CAP)).clamp_min(0)
        return float((self.weights * ((log_ratio - excess).exp() + CAP * excess - 2) + r).mean() / 2)

    def acceptance(self, mixture: Mixture) -> float:
        """Estimate the jumps' acceptance. If log R is normal, its variance is twice the KL, and this is 2 Φ(-√KL)."""
        r, log_ratio = self.ratios(mixture)
        return math.erfc(math.sqrt(max(float((self.weights * (log_ratio - 1) + r).mean()), 0) / 2))


def fit_values(train: Values, held_out: Values, start: Mixture, fit: Fit) -> tuple[Mixture, float, int]:
    """The best mixture on the way from ``start``, its held-out misfit, and the steps that were made."""
    best, least, mixture = start, held_out.misfit(start), start
    last, trained, rate, step = least, math.inf, OVERSHOOT, 0
    for step in range(1, fit.iterations + 1):
        ratios = train.ratios(mixture)
        # A few points far out can make the loss much stiffer than EM supposes, and its steps then swing to and fro.
        before, trained = trained, train.misfit_of(*ratios)
        rate = rate / 2 if trained > before else min(1.1 * rate, OVERSHOOT)
        mixture = maximise(_sums(train, mixture, *ratios, rate), mixture, start, fit).mixture(start)
        if step % CHECK_EVERY == 0:
            misfit = held_out.misfit(mixture)
            best, least = (mixture, misfit) if misfit < least else (best, least)
            if not misfit < last - fit.tolerance:
                break
            last = misfit
    return best, least, step


def _sums(values: Values, mixture: Mixture, r: Tensor, log_ratio: Tensor, rate: float) -> Moments:
    wanted = values.weights * log_ratio.clamp_max(math.log(CAP)).exp()
    signed = (wanted * (r.sum() / wanted.sum()) - r) / (2 * len(r))
    change, mass, eye = moments(values.x, mixture, Fit(weights=signed)), mixture.weights, identity(mixture.means)
    sizes = [change.mass.abs(), change.pull.abs(), change.first.norm(dim=1)]
    sizes.append(torch.linalg.eigvalsh(change.second).abs().amax(1))
    step = (LONGEST_STEP * mass / torch.stack(sizes).amax(0).clamp_min(1e-300)).clamp_max(rate)
    log_tail = torch.zeros_like(mass)
    if mixture.df is not None:
        log_tail = ((mixture.df + mixture.dim) / 2).digamma() - (mixture.df / 2).digamma()
    return Moments(
        mass + step * change.mass,
        (step / rate).square() * change.squared_mass,
        mass + step * change.pull,
        step[:, None] * change.first,
        mass[:, None, None] * eye + step[:, None, None] * change.second,
        mass * log_tail + step * change.log_tail,
        change.log_likelihood,
    )
