"""Starting points at which the target is finite."""

from contextlib import suppress
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from ..errors import InputError, first_line
from ..support.randomness import borrowed, make_generator, normal, permutation
from ..support.ranks import Group
from ..support.usage import Spent
from .agreement import check_during_warm_up
from .base import Target
from .density import Density
from .support_check import find_safe_limits
from .vetting import vet

REDRAWS = 10  # from the user's own start
# When none of those is finite: multiples of the start's spread, for supports that are larger, smaller or far off.
SEARCH_WIDTHS = (3.0, 0.3, 10.0, 0.1, 30.0, 0.01, 300.0, 1e-4)


def first_starts(density: Density, init: Any, count: int, generator: Generator, rows: slice) -> Tensor:
    """``[count, dim]`` unconstrained points, not yet evaluated; of a tensor ``init``, its ``rows``. Vets the target."""
    target, usage = density.target, density.usage
    given = isinstance(init, Tensor)
    z = target.unconstrain(init[rows].detach()).clone() if given else _drawn(target, init, count, generator)
    try:
        with usage.within(usage.limit / 2, usage.deadline):
            vet(density, z)
            if target.checks_tails:  # through the centre of the prior, as every rank and every seed finds it
                find_safe_limits(density, spread(target.default_starts(64, make_generator(0, target.device)))[0])
    except Spent:
        density.differentiable, density.vetted = False, False  # autograd may not have been tried
    return z


def finite_starts(density: Density, init: Any, z: Tensor, generator: Generator, group: Group) -> tuple[Tensor, Tensor]:
    """As many points as ``z``, with finite log-densities. Those that a cap has no room for copy the others."""
    usage, z, log_p = density.usage, z.clone(), z.new_full((len(z),), -torch.inf)
    count = int(min(len(z), max(usage.limit / 4, 1)))
    try:
        log_p[:count] = _evaluate(density, z[:count])
        _redraw(density, init, z[:count], log_p[:count], generator)
    except Spent:
        with suppress(Spent), usage.within(usage.limit):  # a run needs one start, however late it is
            for row in range(0 if log_p.isfinite().any() else len(z)):
                log_p[row] = _evaluate(density, z[row][None])[0]
                if log_p[row].isfinite():
                    break
    good, bad = log_p.isfinite().nonzero()[:, 0], log_p.isneginf().nonzero()[:, 0]
    if group.total(len(good) == 0)[0]:  # it may be only a shortcut that fails everywhere
        with suppress(Spent), group.spending_together():
            check_during_warm_up(density, starts := z[z.isfinite().all(1)], starts[:0], group)
    if len(good) == 0:
        fault = density.usage.first_fault or (
            density.incidents.last_error and f"raised {first_line(density.incidents.last_error)}"
        )
        raise InputError(
            f"No finite starting point: the log-density was -inf or NaN at all {density.rows:,} points tried. "
            "Give init= inside the support, or bounds=, and check the data for NaN and the distributions' parameters."
            f"{f' It {fault}' if fault else ''}"
        ) from density.incidents.last_error
    donors = good[permutation(len(good), generator)][torch.arange(len(bad), device=z.device) % len(good)]
    z[bad], log_p[bad] = z[donors], log_p[donors]
    return z, log_p


def _drawn(target: Target, init: Any, count: int, generator: Generator) -> Tensor:
    if not isinstance(init, Distribution):
        return target.default_starts(count, generator)
    with borrowed(generator):
        x = init.sample(torch.Size([count])).reshape(count, -1)
        width = target.columns.size
        x = x if x.shape[1] == width else init.sample(torch.Size([count, width]))  # a scalar one serves each column
    return target.unconstrain(x)


def _redraw(density: Density, init: Any, z: Tensor, log_p: Tensor, generator: Generator) -> None:
    """Draw again, in place, the starts at which the log-density is -inf."""
    target, (centre, scale) = density.target, spread(z)
    for width in [*[0.0] * (0 if isinstance(init, Tensor) else REDRAWS), *SEARCH_WIDTHS]:
        bad = log_p.isneginf().nonzero()[:, 0]
        enough = len(bad) <= len(z) // 2 if density.few_calls else len(bad) == 0
        if enough or (width and len(bad) < len(z)):
            return
        count = max(len(bad), 64 if density.few_calls else 256)
        tries = _search(centre, width * scale, count, generator) if width else _drawn(target, init, count, generator)
        tries = density.coordinates.into_branch(tries)
        values = _evaluate(density, tries)
        finite = values.isfinite().nonzero()[: len(bad), 0]
        z[bad[: len(finite)]], log_p[bad[: len(finite)]] = tries[finite], values[finite]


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
