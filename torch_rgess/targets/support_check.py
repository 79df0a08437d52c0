"""Where a model's arithmetic breaks down, and the limits that keep a run out of there.

Far in a tail, a difference of huge terms is mostly rounding error, as in a Kalman filter with a tiny variance or a
negative binomial with a vast count. Such values may be far above the true peak, and a search would take them for modes.
They give themselves away: they change by whole units when the point moves by a few rounding steps.
"""

import torch
from torch import Tensor

from ..errors import InputError
from .base import Target
from .density import Density

REACH = 36  # how far out the lines go. On a log scale, e⁻³⁶ is float64's own resolution
LINES = 64  # that are followed in unit steps; more get longer steps
NUDGES = (0, 3, 7, -5)  # in rounding steps
NEAREST = 3  # trouble closer than this to the centre is not in a tail, and is left for the verdict
SEPARATELY = 8  # a larger site moves as one


def find_safe_limits(density: Density, centre: Tensor) -> None:
    """Set ``Target.safe_limits``, from lines through ``centre``."""
    target = density.target
    if not len(ways := _directions(target)):
        return
    steps = torch.arange(
        0, REACH + 1, min(-(-len(ways) // LINES), REACH // 4), dtype=centre.dtype, device=centre.device
    )
    broken, infinite = _follow(density, centre, ways, steps)
    first = broken.byte().argmax(1)
    if not (found := steps[first] >= NEAREST).any():
        return
    ways, limits = ways[found], centre + ways[found] * steps[first[found, None] - 1]
    low, high = limits.where(ways < 0, -torch.inf).amax(0), limits.where(ways > 0, torch.inf).amin(0)
    target.safe_limits = torch.stack([low, high])
    density.traces.clear()
    if len(infinite):
        density.incidents.far_infinity = density.show(infinite[:1])


def within_limits(z: Tensor, log_p: Tensor, safe_limits: Tensor, dtype: torch.dtype) -> Tensor:
    """Reject points beyond the limits, and overflows anywhere: it may break down away from the lines tried."""
    log_p = log_p.masked_fill(_overflows(log_p, dtype), torch.nan)
    return log_p.masked_fill(((z < safe_limits[0]) | (z > safe_limits[1])).any(1), -torch.inf)


def check_bounded(density: Density, z: Tensor, log_p: Tensor) -> None:
    """Raise if most of these points have risen to where not even float64 can resolve a log-density."""
    if 2 * _overflows(log_p, torch.float64).sum() > log_p.isfinite().sum():
        height, best = log_p.max(0)
        raise InputError(
            f"The log-density rises without limit, to {float(height):.2g} at {density.show(z[best][None])}. "
            "If you return a loss or a negative log-likelihood, change its sign. Otherwise the target is improper: "
            "give every parameter a proper prior or bounds."
        )


def check_proper(density: Density, z: Tensor, log_p: Tensor) -> None:
    """Raise if most of these chains have drifted to infinity, in their log-density or in a parameter."""
    check_bounded(density, z, log_p)
    # Flat in a positive parameter means growing in its log, until the overflow looks like a wall.
    target = density.target
    size = target.constrain(density.untransformed(z[:: max(len(z) // 64, 1)])[1]).abs()
    lost = (size > min(torch.finfo(target.dtype).max ** 0.8, 1e100)) | size.isnan()
    if lost.any(1).sum() > len(lost) / 2:
        name = target.columns.labels()[int(lost.sum(0).argmax())]
        raise InputError(
            f"The target looks improper: its chains drift to infinity in {name}. Give every parameter a proper prior "
            "or bounds."
        )


def _overflows(log_p: Tensor, dtype: torch.dtype) -> Tensor:
    return log_p > 1 / torch.finfo(dtype).eps


def _directions(target: Target) -> Tensor:
    """The lines to follow, both ways. Angles have no tails, and effects change their coordinates in warm-up."""
    groups: list[int] = []
    for site in target.space.sites:
        groups += range(len(groups), len(groups) + site.size) if site.size <= SEPARATELY else [len(groups)] * site.size
    group = torch.tensor(groups, device=target.device)
    ways = group.unique()[:, None] == group
    for exempt in (target.space.effects, None if target.space.period is None else target.space.period.isfinite()):
        ways = ways if exempt is None else ways & ~exempt
    ways = ways[ways.any(1)].to(target.space.reach)
    return torch.cat([ways, -ways])


def _follow(density: Density, centre: Tensor, ways: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """``[lines, steps]``: where the log-density is broken. And the points at which it is +inf."""
    dtype = density.target.dtype
    z, eps = centre + steps[:, None] * ways[:, None], torch.finfo(dtype).eps
    points = torch.stack([z + size * eps * z.abs().clamp_min(1) * ways[:, None] for size in NUDGES])
    values = density(points.flatten(0, 2)).view(points.shape[:3])
    scatter = (values.amax(0) - values.amin(0)).nan_to_num(0.0, 0.0, 0.0)
    # Noise matters where it is a fair part of the fall from the highest value nearer in.
    level = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax(0)
    noisy = (scatter > 1) & (scatter > 0.02 * (level.cummax(1).values - level)) & (scatter > 1e3 * eps * level.abs())
    return noisy | _overflows(values, dtype).any(0), points[values.isposinf()]
