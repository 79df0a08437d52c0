"""Starting points, and the checks on a target that are made with them before any long work."""

import re
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from ..errors import InputError, first_line
from ..support.randomness import borrowed, normal, permutation
from .density import Density
from .interceptors import Meter

REDRAWS = 10  # from the user's own start
# When none of those is finite: multiples of the start's spread, for supports that are larger, smaller or far off.
SEARCH_WIDTHS = (3.0, 0.3, 10.0, 0.1, 30.0, 0.01, 300.0, 1e-4)
_ABOUT_SHAPES = re.compile(r"size|shape|dimension|out of bounds|unpack|broadcast|too many indices", re.IGNORECASE)


def draw_starts(density: Density, init: Any, count: int, generator: Generator, rows: slice) -> tuple[Tensor, Tensor]:
    """``[count, dim]`` unconstrained points with finite log-densities; of a tensor ``init``, its ``rows``."""
    target = density.target

    def draw(size: int) -> Tensor:
        if not isinstance(init, Distribution):
            return target.default_starts(size, generator)
        with borrowed(generator):
            x = init.sample(torch.Size([size])).reshape(size, -1)
            width = sum(site.size for site in target.sites)
            x = x if x.shape[1] == width else init.sample(torch.Size([size, width]))  # a scalar one serves each column
        return target.unconstrain(x)

    given = isinstance(init, Tensor)
    z = target.unconstrain(init[rows].detach()).clone() if given else draw(count)
    _first_call(density, z)
    log_p = _evaluate(density, z)
    centre, scale = spread(z)
    for width in [*[0.0] * (0 if given else REDRAWS), *SEARCH_WIDTHS]:
        bad = log_p.isneginf().nonzero()[:, 0]
        if len(bad) == 0 or (width and len(bad) < len(z)):
            break
        tries = _search(centre, width * scale, max(len(bad), 256), generator) if width else draw(max(len(bad), 256))
        tries = target.turned(tries)
        values = _evaluate(density, tries)
        finite = values.isfinite().nonzero()[: len(bad), 0]
        z[bad[: len(finite)]], log_p[bad[: len(finite)]] = tries[finite], values[finite]
    good, bad = log_p.isfinite().nonzero()[:, 0], log_p.isneginf().nonzero()[:, 0]
    if len(good) == 0:
        cause = "" if density.last_error is None else f" It raised {first_line(density.last_error)}"
        raise InputError(
            f"No finite starting point: the log-density was -inf or NaN at all {density.rows:,} points tried. "
            f"Give init= inside the support, or bounds=, and check the data for NaN.{cause}"
        ) from density.last_error
    donors = good[permutation(len(good), generator)][torch.arange(len(bad), device=z.device) % len(good)]
    z[bad], log_p[bad] = z[donors], log_p[donors]
    return z, log_p


def spread(z: Tensor) -> tuple[Tensor, Tensor]:
    """``[dim]`` centre and scale of the finite rows, by quantiles, since a prior may have no variance."""
    z = z[z.isfinite().all(1)]
    if len(z) == 0:
        return z.new_zeros(z.shape[1]), z.new_ones(z.shape[1])
    ordered = z[:: max(len(z) // 4096, 1)].sort(0).values
    low, centre, high = (ordered[round(share * (len(ordered) - 1))] for share in (0.16, 0.5, 0.84))
    return centre, torch.where(high > low, (high - low) / 2, 1.0)  # identical starts say nothing about scale


def _search(centre: Tensor, scale: Tensor, count: int, generator: Generator) -> Tensor:
    noise = scale * normal((count, len(centre)), centre, generator)
    # Supports are often positive in every coordinate, which a symmetric draw all but never hits in many dimensions.
    noise[::2] = noise[::2].abs()
    return centre + noise


def _evaluate(density: Density, z: Tensor) -> Tensor:
    log_p = z.new_full((len(z),), -torch.inf)
    inside = z.isfinite().all(1)
    if inside.any():
        log_p[inside] = density.evaluate(z[inside])
    return log_p


def _first_call(density: Density, z: Tensor) -> None:
    """Call the target on a few rows, turn the usual mistakes into advice, and measure it."""
    target = density.target
    z = z.nan_to_num(0.0, 0.0, 0.0)
    # A batch as tall as it is wide would hide a sum over the wrong axis.
    z = z[torch.arange(Meter.ROWS - (target.dim == Meter.ROWS), device=z.device) % len(z)]
    try:
        together = density(z)
    except (RuntimeError, IndexError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        if re.search(r"same dtype|scalar type", str(error)):
            advice = f"It got {target.dtype} points: pass dtype= to match your tensors."
        elif _ABOUT_SHAPES.search(str(error)):
            advice = f"It got a batch of shape [n, dim] = {list(z.shape)}: check dim, and that it takes a batch."
        else:
            raise
        raise InputError(f"The log-density raised {first_line(error)}. {advice}") from error
    finite = together.isfinite()
    # In reverse and with one row fewer, so that dependence on other rows or on position shows.
    again = density(z.flip(0)[:-1]).flip(0)
    # Rounding differs with the batch's size, most of all for a log-density of great size far from the mode.
    differs = ((again - together[1:]).abs() > 0.05 + 0.02 * together[1:].abs()) & finite[1:]
    if differs.sum() > finite.sum() / 2:
        raise InputError(
            f"The log-density gave two values at {density.show(z[1:][differs][:1])}. It must be deterministic, and "
            "each row's value must depend on that row alone: look for random numbers, or a sum or mean with no axis."
        )
    density.measure(z[finite] if finite.any() else z)
