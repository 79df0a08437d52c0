"""How far one can go from a maximum, along given axes, before the log-density falls by ½."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density

MAX_TRIES = 12  # for one width
POLL_TRIES = 3  # between two looks from the host, on a GPU
LARGEST_CHANGE = 32.0  # the most that one try changes a width by


class Rays(NamedTuple):
    """One row for each axis of each maximum. Lengths are multiples of ``way``."""

    length: Tensor
    low: Tensor  # the bracket on it
    high: Tensor
    open: Tensor  # it is not yet settled
    centre: Tensor
    top: Tensor
    way: Tensor
    shortest: Tensor
    longest: Tensor


def resized(density: Density, x: Tensor, log_p: Tensor, axes: Tensor, limits: tuple[float, float]) -> Tensor:
    """``axes``, ``[n, dim, dim]``, with each column stretched to its width."""
    count, dim = x.shape
    ways = axes.mT.flatten(0, 1)
    # Along an angle the density may never fall, yet the width is at most a part of one turn.
    longest = (density.target.space.reach / ways.abs()).nan_to_num(torch.inf).amin(1).clamp_max(limits[1])
    length, low, high = longest.clamp_max(1), torch.zeros_like(longest), torch.full_like(longest, torch.inf)
    ends = x.repeat_interleave(dim, 0), log_p.repeat_interleave(dim)
    rays = Rays(length, low, high, low == 0, *ends, ways, longest.clamp_max(limits[0]), longest)
    if density.graphs.active:
        loop = density.graphs.loop(try_widths, rays, density)
        for _ in range(MAX_TRIES // POLL_TRIES):
            if not loop.step(POLL_TRIES).open.any():
                break
        return axes * loop.state.length.view(count, 1, dim)
    rows = torch.arange(len(length), device=x.device)
    for _ in range(MAX_TRIES):
        rays = try_widths(rays, density)
        length[rows], left = rays.length, rays.open.nonzero()[:, 0]
        if len(left) == 0:
            break
        rows, rays = rows[left], Rays(*(field.index_select(0, left) for field in rays))
    return axes * length.view(count, 1, dim)


def try_widths(rays: Rays, density: Density) -> Rays:
    """Try one length on each ray. It assumes a Gaussian's fall, and bisects once that would leave the bracket."""
    tried, step = rays.length, rays.length[:, None] * rays.way
    sides = rays.top - density.explore(torch.cat([rays.centre + step, rays.centre - step])).view(2, -1)
    # The mean of both sides cancels any slope. At a hard boundary, the side that is inside speaks alone.
    fall = torch.where(sides.isfinite().all(0), sides.mean(0), sides.amin(0))
    low, high = torch.where(fall < 0.5, tried, rays.low), torch.where(fall < 0.5, rays.high, tried)
    guess = tried * (2 * fall).clamp(LARGEST_CHANGE**-2, LARGEST_CHANGE**2).rsqrt()
    close, bracket = (guess / tried).log().abs() < 0.2, (high / low).log()
    inside = close | (bracket == torch.inf) | ((guess / low).log() / bracket - 0.5).abs().lt(0.4)
    length = torch.where(inside, guess, (low * high).sqrt()).clamp(rays.shortest, rays.longest).where(rays.open, tried)
    return rays._replace(length=length, low=low, high=high, open=~close & (bracket > 0.4) & (length != tried))
