"""Reading a Gaussian rescaling off the Hessian, and off its change with each scale.

Where the other coordinates are Gaussian given the scales, this is exact at any depth of a neck, draws or none.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...mixtures.linalg import identity
from ...transforms.rescaling import GaussianRescaling

MOST_DIM, MOST_SCALES = 256, 4
POINTS, ROWS = 16, 4096  # the most draws at which differences give a Hessian, and about the most gradients for them
NUDGE = 0.2  # their step, over a gradient's reciprocal


def from_hessians(
    z: Tensor, gradient: Tensor, scales: Tensor, gradient_at: Callable[[Tensor], Tensor]
) -> GaussianRescaling | None:
    """From ``[n, dim]`` draws; None if there are too many dimensions, or the Hessians are of no use."""
    every, scales = identity(z), scales[:MOST_SCALES]
    if len(every) > MOST_DIM or len(z) < POINTS:
        return None
    rest, (sds, usual) = (every[scales].sum(0) == 0).nonzero()[:, 0], torch.std_mean(z[:, scales], 0)
    count = min(max(ROWS // ((1 + 2 * len(scales)) * len(every)), 2), POINTS)
    draws = z[:: len(z) // count][:count].index_copy(1, scales, usual.expand(count, -1))
    shifts, steps = every[scales] * sds[:, None], NUDGE / gradient.abs().quantile(0.5, 0)[rest, None]
    points = draws + torch.cat([0 * every[:1], -shifts, shifts])[:, None]
    nudged = points[..., None, :] + torch.cat([0 * every[:1], steps * every[rest]])
    # In units of the steps, with the scales as they usually are, then with each lower, and then with each higher.
    gradients = gradient_at(nudged.flatten(0, 2)).view_as(nudged)[..., rest].mean(1) * steps.T
    hessians = gradients[:, :1] - gradients[:, 1:]
    if not hessians.isfinite().all():
        return None
    hessians = (hessians + hessians.mT) / 2
    axes = _common_axes(hessians[0], hessians[1 : 1 + len(scales)] - hessians[0])
    axes = axes / ((axes * steps).slogdet().logabsdet / len(rest)).exp()
    values = torch.stack([((hessians @ axes) * axes).sum(1), gradients[:, 0] @ axes])

    # A Gaussian of weight exp(β h) changes a value by its own part of that, times exp(∓β sd) - 1.
    lower, higher = (values[:, 1:] - values[:, :1]).chunk(2, 1)
    growth = -(higher[0] / values[0, 0].abs()).sum(1, keepdim=True) / (lower[0] / values[0, 0].abs()).sum(
        1, keepdim=True
    )
    parts = higher / (growth - 1)
    precisions, pulls = torch.cat([values[:, :1] - parts.sum(1, keepdim=True), parts], 1)
    precisions = precisions.maximum(1e-12 * values[0, 0].abs())
    fit = GaussianRescaling(
        scales,
        torch.stack([usual, growth[:, 0].log() / sds]),
        every[: 1 + len(scales), :1].repeat(1, len(every)).index_copy(1, rest, precisions),
        z.new_zeros(len(pulls), len(every)).index_copy(1, rest, pulls),
        draws.mean(0).index_fill(0, scales, 0.0),
        every.index_put((rest[:, None], rest), (axes * steps).T),
    )
    return fit if all(field.isfinite().all() for field in vars(fit).values()) else None


def _common_axes(hessian: Tensor, changes: Tensor) -> Tensor:
    """The columns along which the Hessian is diagonal, and so is a weighted sum of its changes."""
    values, vectors = torch.linalg.eigh(hessian)
    whitener = vectors / values.abs().clamp_min(1e-12 * values.abs().max() + 1e-300).sqrt()
    # Unequal weights, so that two scales' directions get different eigenvalues.
    weights = 0.6 ** torch.arange(len(changes), dtype=changes.dtype, device=changes.device)
    change = whitener.T @ torch.tensordot(weights, changes, 1) @ whitener
    return whitener @ torch.linalg.eigh(change.nan_to_num(0.0, 0.0, 0.0)).eigenvectors
