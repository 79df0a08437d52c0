"""Fitting a rescaling to draws and their gradients.

Given all others, a coordinate of scale s has a gradient of size 1/s, wherever its centre is. So log s is the regression
of -log |gradient| on the scales.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...mixtures.linalg import identity
from ...transforms.rescaling import AxisRescaling, Rescaling, features_of
from .hessians import from_hessians

CANDIDATES, MOST_SCALES, SCREENED = 256, 64, 2**22  # and about the most pairs of a coordinate and a gradient
LEAST_GAIN = 0.1  # the variance of log s that a scale must explain, summed over the coordinates
NOISE, CHANCE = 4.0, 30.0  # squared standard errors taken off each effect; and spreads of the gains that chance reaches
SIGNIFICANT = 16.0  # squared standard errors
OWN_PART = 0.05  # of a scale's variance, which the others must leave unexplained
ALIKE = 0.75  # the median squared score up to which effects differ only by chance: 0.45 for independent draws


def fit_rescalings(z: Tensor, gradient: Tensor, gradient_at: Callable[[Tensor], Tensor]) -> Iterator[Rescaling]:
    """From ``[n, dim]`` draws: one of each kind, or none if no coordinate is a scale."""
    if len(scales := _scales(z, _log_sizes(gradient))):
        yield _along_axes(z, gradient, scales)
        if (gaussian := from_hessians(z, gradient, scales, gradient_at)) is not None:
            yield gaussian


def _log_sizes(gradient: Tensor) -> Tensor:
    logs = gradient.abs().log().nan_to_num(torch.nan, torch.nan, torch.nan)
    return (logs - logs.nanmean(0)).nan_to_num(0.0)


def _scales(z: Tensor, logs: Tensor) -> Tensor:
    """Forward selection of the coordinates that predict the size of other coordinates' gradients."""
    t, every = ((z - z.mean(0)) / z.std(0)).nan_to_num(0.0), torch.arange(z.shape[1], device=z.device)
    columns = every[:: max(len(every) ** 2 // SCREENED, 1)]
    effects, noise = t.T @ logs[:, columns] / len(z), NOISE * logs[:, columns].var(0) / len(z)

    def separate(effects: Tensor, rows: Tensor) -> Tensor:
        return ((effects.square() - noise).clamp_min(0) * (rows[:, None] != columns)).sum(1)

    # Most coordinates are no scales, and the lowest gains show what chance gives.
    low, high = separate(effects, every).quantile(z.new_tensor([0.1, 0.3]))
    chance = (high + CHANCE * (high - low)).minimum(noise.sum())

    def gains(effects: Tensor, rows: Tensor) -> Tensor:
        """Beyond chance. An effect that is common to thousands shows in their mean, though in none alone."""
        common = (effects * (rows[:, None] != columns)).sum(1).square() / len(columns)
        return (separate(effects, rows) - chance).maximum(common - CHANCE * noise.mean())

    candidates = gains(effects, every).topk(min(CANDIDATES, len(every))).indices
    gram, effects, chosen = t[:, candidates].T @ t[:, candidates] / len(z), effects[candidates], every[:0]
    for _ in range(min(MOST_SCALES, len(every) - 1)):
        own = gram.diagonal()
        gain, best = gains(effects / own.sqrt()[:, None], candidates).where(own > OWN_PART, 0.0).max(0)
        if not gain > LEAST_GAIN:
            break
        chosen, shares = torch.cat([chosen, candidates[best][None]]), gram[:, best, None] / own[best]
        gram, effects = gram - shares * gram[best], (effects - shares * effects[best]) * (columns != candidates[best])
    return chosen


def _along_axes(z: Tensor, gradient: Tensor, scales: Tensor) -> AxisRescaling:
    frames = torch.stack([z[:, scales].mean(0), z[:, scales].std(0)])
    features, logs = features_of((z[:, scales] - frames[0]) / frames[1]), _log_sizes(gradient).index_fill(1, scales, 0)
    centred = features - features.mean(0)
    inverse = torch.linalg.inv_ex(centred.T @ centred + 1e-3 * identity(centred)).inverse
    effects = inverse @ (centred.T @ logs)
    variances = inverse.diagonal()[:, None] * (logs - centred @ effects).var(0)
    slopes = -_shrunk(effects, variances.clamp_min(1e-12)).index_fill(1, scales, 0.0)
    centres = _centres(z, gradient, (centred @ slopes).exp())
    return AxisRescaling(scales, frames, slopes, centres.index_fill(0, scales, 0.0))


def _centres(z: Tensor, gradient: Tensor, s: Tensor) -> Tensor:
    """The c of z = c + a s² + k s² g, by least squares in units of s. The term in a counts only if it is significant.

    A product of two Gaussians, one of which narrows, follows this with no noise for a deep neck to magnify.
    """
    usual, regressors = z.mean(0), torch.stack([1 / s, s * gradient, s]).permute(2, 1, 0)
    regressors, values = regressors / (norms := regressors.norm(dim=1, keepdim=True)), ((z - usual) / s).T[..., None]
    gram, cross = regressors.mT @ regressors + 1e-12 * identity(regressors), regressors.mT @ values
    inverse = torch.linalg.inv_ex(gram).inverse
    full, without = inverse @ cross, torch.linalg.solve_ex(gram[:, :2, :2], cross[:, :2]).result
    noise = (values - regressors @ full).var(1) * inverse[:, 2:, 2]
    centres = full[:, 0].where(full[:, 2].square() > SIGNIFICANT * noise, without[:, 0]) / norms[..., 0]
    return usual + centres[:, 0].nan_to_num(0.0, 0.0, 0.0)


def _shrunk(effects: Tensor, variances: Tensor) -> Tensor:
    """Shrink each row toward its median by empirical Bayes, since most of a scale's effects are alike or are 0.

    Errors in thousands of slopes would add up, and hold the scale as firmly as the funnel did.
    """
    usual = effects.quantile(0.5, 1, keepdim=True)
    scores = (effects - usual).square() / variances
    kept = (1 - ALIKE / scores.quantile(0.5, 1, keepdim=True)).maximum(1 - SIGNIFICANT / scores)
    return usual + (effects - usual) * kept.clamp_min(0)
