"""The slopes of the log-density along given axes, by autograd or by differences."""

import torch
from torch import Tensor

from ...targets.density import Density

FORWARD = 1e-4  # of an sd: long enough for a solver whose values are good to 1e-6


def value_and_slopes(
    density: Density, x: Tensor, axes: Tensor, central: bool = True, least: Tensor | float = -torch.inf
) -> tuple[Tensor, Tensor]:
    """log π, and its derivatives along the columns of ``[n, dim, dim]`` axes, each about one local sd long.

    Differences along the coordinates would all cross a thin ridge, and lose the slope along it in their error.
    Forward differences are taken only at rows whose log π reaches ``least``. Central ones have static shapes.
    """
    if density.differentiable:
        log_p, gradient = density.with_gradient(x)
        return log_p, (gradient[:, None] @ axes)[:, 0]
    eps = density.target.eps
    # These roots of the rounding error balance it against the truncation error.
    usual = 4 * eps ** (1 / 3) if central else max(4 * eps**0.5, FORWARD)
    step = (16 * eps * (x[..., None] / axes).abs().nan_to_num(torch.inf).amin(1)).clamp_min(usual)
    offsets = step[..., None] * axes.mT
    if central:
        points = torch.cat([x[:, None], x[:, None] + offsets, x[:, None] - offsets], 1)
        centre, up, down = density.explore(points.flatten(0, 1)).view(len(x), -1).split([1, *[x.shape[1]] * 2], 1)
        both = (up - down) / (2 * step)
        one_sided = torch.where(up.isfinite(), up - centre, centre - down) / step  # beside a hard boundary
        return centre[:, 0], torch.where(both.isfinite(), both, one_sided)
    log_p, slopes = density.explore(x), torch.full_like(x, torch.nan)
    wanted = ((log_p >= least) & log_p.isfinite())[:, None]
    for sign in (1, -1):  # backward, beside a hard boundary
        rows, columns = (wanted & ~slopes.isfinite()).nonzero().T
        if len(rows):
            rise = density.explore(x[rows] + sign * offsets[rows, columns]) - log_p[rows]
            slopes[rows, columns] = sign * rise / step[rows, columns]
    return log_p, slopes
