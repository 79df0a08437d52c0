"""Telling a new basin from the flank of a known maximum, where only a few points can be optimised from."""

import torch
from torch import Tensor

from .maxima import distances_around, shortest
from .proposals import RoundInputs

TOWARD = 0.1  # of the way to the known maximum
STEP = 1e-3  # of an sd, for the slope of the map to the user's coordinates


def least_surprise(inputs: RoundInputs, z: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor]:
    """``RoundInputs.surprise``, with Gaussians on z or in the user's coordinates, whichever suits the points.

    A bound's map bends far from a maximum. On z, a likelihood that is plainly Gaussian would surprise everywhere.
    """
    target, known, on_z = inputs.density.target, inputs.known, inputs.surprise(z, log_p)
    means, steps, z = known.mixture.means, STEP * known.mixture.factors.mT, inputs.density.coordinates.into_domain(z)
    if (x := target.constrain(z)).shape != z.shape:
        return on_z
    up, down = (target.constrain((means[:, None] + each).flatten(0, 1)).view_as(steps) for each in (steps, -steps))
    whiteners, centres = torch.linalg.inv_ex((up - down) / (2 * STEP))[0], target.constrain(means)
    distances = distances_around(x, centres, whiteners, known.period, known.mixture.chunk_rows)
    heights = (known.log_p - target.log_stretch(means))[:, None] - distances / 2 + target.log_stretch(z)
    on_x = inputs.surprise_over(*heights.nan_to_num(-torch.inf, neginf=-torch.inf).max(0), log_p)
    return min(on_z, on_x, key=lambda each: float(each[0][log_p.isfinite()].abs().median().nan_to_num(0.0)))


def recovery(inputs: RoundInputs, z: Tensor, log_p: Tensor, nearest: Tensor) -> Tensor:
    """``[n]``: the share of the fall that a step toward the nearest maximum makes good, over the step's own share.

    It is 2 on a Gaussian, 1 on a cone, and above 0 on any flank of that maximum. In another basin it may be anything.
    """
    maxima, density = inputs.maxima, inputs.density
    z = density.coordinates.into_domain(z)
    nearer = density.explore(z + TOWARD * shortest(maxima.mixture.means[nearest] - z, maxima.period))
    fall = (maxima.log_p[nearest] - log_p).clamp_min(1.0)
    return (nearer - log_p) / fall / TOWARD
