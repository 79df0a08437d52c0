"""The gradient of the log-density, by autograd or by differences."""

import torch
from torch import Tensor

from ...targets.density import Density

FORWARD = 1e-4  # of an sd: long enough for a solver whose values are good to 1e-6


def value_and_gradient(density: Density, x: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor]:
    """log π and its gradient, by autograd or else by central differences; ``scale`` is ``[n, dim]``, a local sd."""
    if density.differentiable or scale is None:
        return density.with_gradient(x)
    eps = max(torch.finfo(density.target.dtype).eps, torch.finfo(density.target.value_dtype).eps)
    # The cube root of the rounding error balances it against the truncation error.
    step = (eps ** (1 / 3) * 4 * scale).maximum(16 * eps * x.abs())
    offsets = torch.diag_embed(step)
    points = torch.cat([x[:, None], x[:, None] + offsets, x[:, None] - offsets], 1)
    centre, up, down = density.explore(points.flatten(0, 1)).view(len(x), -1).split([1, x.shape[1], x.shape[1]], 1)
    central = (up - down) / (2 * step)
    one_sided = torch.where(up.isfinite(), up - centre, centre - down) / step  # beside a hard boundary
    return centre[:, 0], torch.where(central.isfinite(), central, one_sided)


def tried(density: Density, x: Tensor, scale: Tensor | None, least: Tensor | float) -> tuple[Tensor, Tensor]:
    """``gradient``. Where it is dear, it is by forward differences, and only at rows whose log π reaches ``least``."""
    if density.differentiable or scale is None or not density.thrifty:
        return value_and_gradient(density, x, scale)
    log_p, gradient = density.explore(x), torch.full_like(x, torch.nan)
    eps = max(torch.finfo(density.target.dtype).eps, torch.finfo(density.target.value_dtype).eps)
    step = (max(4 * eps**0.5, FORWARD) * scale).maximum(16 * eps * x.abs())
    wanted = ((log_p >= least) & log_p.isfinite())[:, None]
    for sign in (1, -1):  # backward, beside a hard boundary
        rows, axes = (wanted & ~gradient.isfinite()).nonzero().T
        if len(rows):
            moves = sign * step[rows, axes]
            points = x[rows].scatter(1, axes[:, None], (x[rows, axes] + moves)[:, None])
            gradient[rows, axes] = (density.explore(points) - log_p[rows]) / moves
    return log_p, gradient
