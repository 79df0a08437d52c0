"""The gradient of the log-density, by autograd or by differences."""

import torch
from torch import Tensor

from ...targets.density import Density

FORWARD = 1e-4  # of an sd: long enough for a solver whose values are good to 1e-6


def value_and_gradient(
    density: Density, x: Tensor, scale: Tensor | None, central: bool = True, least: Tensor | float = -torch.inf
) -> tuple[Tensor, Tensor]:
    """log π and its gradient, by autograd or else by differences on the local sds, ``scale``.

    Forward differences are taken only at rows whose log π reaches ``least``. Central ones have static shapes.
    """
    if density.differentiable or scale is None:
        return density.with_gradient(x)
    eps = max(torch.finfo(density.target.dtype).eps, torch.finfo(density.target.value_dtype).eps)
    # These roots of the rounding error balance it against the truncation error.
    step = ((4 * eps ** (1 / 3) if central else max(4 * eps**0.5, FORWARD)) * scale).maximum(16 * eps * x.abs())
    if central:
        offsets = torch.diag_embed(step)
        points = torch.cat([x[:, None], x[:, None] + offsets, x[:, None] - offsets], 1)
        centre, up, down = density.explore(points.flatten(0, 1)).view(len(x), -1).split([1, *[x.shape[1]] * 2], 1)
        both = (up - down) / (2 * step)
        one_sided = torch.where(up.isfinite(), up - centre, centre - down) / step  # beside a hard boundary
        return centre[:, 0], torch.where(both.isfinite(), both, one_sided)
    log_p, gradient = density.explore(x), torch.full_like(x, torch.nan)
    wanted = ((log_p >= least) & log_p.isfinite())[:, None]
    for sign in (1, -1):  # backward, beside a hard boundary
        rows, axes = (wanted & ~gradient.isfinite()).nonzero().T
        if len(rows):
            moves = sign * step[rows, axes]
            points = x[rows].scatter(1, axes[:, None], (x[rows, axes] + moves)[:, None])
            gradient[rows, axes] = (density.explore(points) - log_p[rows]) / moves
    return log_p, gradient
