"""Fitting a rescaling to draws and their gradients.

Given all others, a coordinate of scale s has a gradient of size 1/s, wherever its centre is. So log s is the regression
of -log |gradient| on the scales.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...mixtures.linalg import identity
from ...transforms.rescaling import Rescaling, features_of

CANDIDATES, MOST_SCALES, SCREENED = 256, 64, 1024  # and the most gradients by which the candidates are chosen
LEAST_GAIN = 0.1  # the variance of log s that a scale must explain, summed over the coordinates
NOISE, LEFT_BY_NOISE = 4.0, 0.25  # squared standard errors that are taken off each effect; and the most that leaves
SIGNIFICANT = 16.0  # squared standard errors
OWN_PART = 0.05  # of a scale's variance, which the others must leave unexplained
ROTATED_DIM, ROTATED_SCALES, NECK = 256, 3, 0.25  # the most of each for an eigenbasis; and the draws that count as deep
ATOMS, EM_STEPS = 24, 25


def fit_rescalings(z: Tensor, gradient: Tensor) -> Iterator[Rescaling]:
    """From ``[n, dim]`` draws: one along the axes and one in an eigenbasis, or none if no coordinate is a scale."""
    if not len(scales := _scales(z, _log_sizes(gradient))):
        return
    frames = torch.stack([z[:, scales].mean(0), z[:, scales].std(0)])
    yield (along_axes := _fitted(z, gradient, scales, frames))
    if len(scales) + 1 < z.shape[1] <= min(ROTATED_DIM, NECK * len(z) / 2):
        basis = _eigenbasis(z, gradient, along_axes)
        if basis.isfinite().all():
            along = torch.linalg.solve_ex(basis, z, left=False).result
            yield Rescaling(**{**vars(_fitted(along, gradient @ basis.T, scales, frames)), "basis": basis})


def _log_sizes(gradient: Tensor) -> Tensor:
    logs = gradient.abs().log().nan_to_num(torch.nan, torch.nan, torch.nan)
    return (logs - logs.nanmean(0)).nan_to_num(0.0)


def _scales(z: Tensor, logs: Tensor) -> Tensor:
    """Forward selection of the coordinates that predict the size of other coordinates' gradients."""
    t, every = ((z - z.mean(0)) / z.std(0)).nan_to_num(0.0), torch.arange(z.shape[1], device=z.device)
    noise = logs.var(0) / len(z)

    def gains(effects: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        beyond_noise = (effects.square() - NOISE * noise[columns]).clamp_min(0) * (rows[:, None] != columns)
        return beyond_noise.sum(1) - LEFT_BY_NOISE * noise[columns].sum()

    some = every[:: -(-len(every) // SCREENED)]
    candidates = gains(t.T @ logs[:, some] / len(z), every, some).topk(min(CANDIDATES, len(every))).indices
    t, chosen = t[:, candidates], every[:0]
    gram, effects = t.T @ t / len(z), t.T @ logs / len(z)
    for _ in range(min(MOST_SCALES, len(every) - 1)):
        own = gram.diagonal()
        gain, best = gains(effects / own.sqrt()[:, None], candidates, every).where(own > OWN_PART, 0.0).max(0)
        if not gain > LEAST_GAIN:
            break
        chosen, shares = torch.cat([chosen, candidates[best][None]]), gram[:, best, None] / own[best]
        gram, effects = gram - shares * gram[best], (effects - shares * effects[best]).index_fill(1, chosen, 0.0)
    return chosen


def _fitted(z: Tensor, gradient: Tensor, scales: Tensor, frames: Tensor) -> Rescaling:
    features, logs = features_of((z[:, scales] - frames[0]) / frames[1]), _log_sizes(gradient).index_fill(1, scales, 0)
    centred = features - features.mean(0)
    inverse = torch.linalg.inv_ex(centred.T @ centred + 1e-3 * identity(centred)).inverse
    effects = inverse @ (centred.T @ logs)
    variances = inverse.diagonal()[:, None] * (logs - centred @ effects).var(0)
    slopes = -_shrunk(effects, variances.clamp_min(1e-12)).index_fill(1, scales, 0.0)
    centres = _centres(z, gradient, (centred @ slopes).exp())
    return Rescaling(scales, frames, slopes, centres.index_fill(0, scales, 0.0))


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
    """Posterior means under a prior that is fitted to each row, since most of a scale's effects are alike or are 0.

    Errors in thousands of slopes would add up, and hold the scale as firmly as the funnel did.
    """
    levels = torch.linspace(0, 1, ATOMS, dtype=effects.dtype, device=effects.device)
    atoms = torch.cat([effects.quantile(levels, 1).T, torch.zeros_like(effects[:, :1])], 1)[..., None]
    likelihoods = (-(effects[:, None] - atoms).square() / (2 * variances[:, None])).softmax(1)
    prior = torch.ones_like(atoms)
    for _ in range(EM_STEPS):
        prior = prior * (likelihoods @ (1 / (prior.mT @ likelihoods)).mT) / effects.shape[1] + 1e-12
    means = ((prior * atoms).mT @ likelihoods / (prior.mT @ likelihoods))[:, 0]
    return means.clamp(effects - 3 * variances.sqrt(), effects + 3 * variances.sqrt())


def _eigenbasis(z: Tensor, gradient: Tensor, along_axes: Rescaling) -> Tensor:
    """The basis in which the precision is diagonal both in the necks and elsewhere. It leaves the scales alone."""
    scales, (centre, sd), every = along_axes.scales, along_axes.frames, identity(z)
    t, rest = (z[:, scales] - centre) / sd, (every[scales].sum(0) == 0).nonzero()[:, 0]
    log_factors = (features_of(t) @ along_axes.slopes)[:, rest].mean(1, keepdim=True)
    gradient = gradient[:, rest]
    even = gradient * (log_factors - log_factors.mean()).exp()
    root = torch.linalg.cholesky_ex(even.T @ even / len(z)).L
    whitener = torch.linalg.solve_triangular(root, identity(root), upper=False)
    # The largest gradients lie in a neck, and show its directions best.
    widening = (t * along_axes.slopes[: len(scales)].sum(1).sign())[:, :ROTATED_SCALES]
    deep = (gradient @ whitener.T)[widening.topk(round(NECK * len(z)), 0, largest=False).indices.T]
    values, vectors = torch.linalg.eigh((deep.mT @ deep).nan_to_num(0.0, 0.0, 0.0))
    # Unequal weights, so that two scales' directions get different eigenvalues.
    logs = values.maximum(1e-14 * values[:, -1:]).log() * 0.6 ** torch.arange(len(deep), device=z.device)[:, None]
    axes = torch.linalg.eigh(((vectors * logs[:, None]) @ vectors.mT).sum(0).nan_to_num(0.0, 0.0, 0.0)).eigenvectors
    return every.index_put((rest[:, None], rest), axes.T @ whitener * root.diagonal().log().mean().exp())
