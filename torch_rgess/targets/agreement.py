"""The one check of a target's fast evaluation against its plain reference, where the mass is.

The reference is slow, so it gets few points. They are chosen from many by an evaluation that is nearly as plain, but
batched. If the two disagree, the run starts again under the fastest evaluation that agrees.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..findings import Caution, Doubt, Finding
from ..support.ranks import ALONE, Group
from ..support.sums import middle
from .base import Target
from .coordinates import Coordinates
from .density import Density
from .shortcuts import BY_COLUMN, ENUMERATION, FLOAT32, RECORDING, UNCHECKED, Disproved, Dropped
from .vetting import NOISE, check_steady, unsteady

TOLERANCE = 0.01  # in the log-density, whatever its size
BELOW = 20.0  # with half the dimension, how far under the typical log-density a point still counts
SCREENED, FEW_SCREENED, SCREEN_WORK = 256, 8, 2**21  # points at the most and the least; and the elements for them all
# Points for the reference: of those with mass; the same, if there are discrete sites; and where the fast one is -inf.
COMPARED, BY_STATE, REJECTED = 2, 4, 6
MANY_CALLS = 1000  # of torch, in one evaluation
RARE = 0.01  # the share of the kept draws at which the two may differ
NEARLY_PLAIN = frozenset([UNCHECKED, FLOAT32, BY_COLUMN, RECORDING])


class StepDown(Exception):
    """The run must start again, without these shortcuts."""

    def __init__(self, dropped: Dropped) -> None:
        self.dropped = dropped


class Comparison(NamedTuple):
    """Points, and the reference's answers at them: NaN where it has none."""

    z: Tensor  # [n, dim] under ``centring``
    centring: Tensor | None
    plain_z: Tensor
    added: Tensor  # [n] to the log-density, by the centring
    reference: Tensor  # [n] at plain_z
    floor: float  # the log-density at z below which a point holds no mass

    def gaps(self, values: Tensor) -> Tensor:
        """``[n]``: how far log-densities at z are from the reference's; 0 where neither gives the point mass."""
        return _gaps(values, self.reference + self.added, self.floor)


def check_during_warm_up(density: Density, typical: Tensor, others: Tensor | None = None, group: Group = ALONE) -> bool:
    """Whether the target agrees with its reference. Raises ``StepDown``, on every rank, if a plainer evaluation would.

    ``typical`` points hold mass. ``others`` lie around and beyond them, the nearest first, and show a support that is
    too small. With none, the points are taken to be alike, as the best maxima are, and are not screened.
    """
    others = None if others is None else density.untransformed(others)[1]
    density, typical = density.untransformed(typical)
    agrees, dropped = group.decide(lambda: _remedy(density, typical, others))
    if dropped is not None:
        raise StepDown(frozenset(dropped))
    return agrees


def without_float32(density: Density, z: Tensor) -> None:
    """Raise ``StepDown`` if the target is evaluated in float32, and can be in float64 at these points."""
    target = density.target
    if FLOAT32 in target.shortcuts and FLOAT32 not in target.dropped:
        dropped = target.dropped | {FLOAT32}
        if _Paths(target, _compared(target, z, -math.inf), 1).values(dropped).isfinite().all():
            raise StepDown(dropped)


def check_draws(density: Density, z: Tensor, screened: bool) -> list[Finding]:
    """Compare with the reference when it is too late to step down. ``screened``: look for a rare disagreement too."""
    density, z = density.untransformed(_spread(z, _screened(density) if screened else FEW_SCREENED))
    fast = density(z)
    check_steady(density, z, fast)
    if density.target.is_plain:
        return []
    rows = _spread(torch.arange(len(z), device=z.device), _compared_count(density))
    floor = _floor(density.target, fast)
    if screened:  # the difference that only a rare share of the draws passes
        rows = torch.cat([rows, _ranked(density, z, fast, floor)[int(RARE * len(z))][None]])
    try:
        comparison = _compared(density.target, z[rows], floor)
    except Disproved:
        return [Doubt.MISSUMMED()]
    gaps = comparison.gaps(fast[rows])
    # One draw that was not chosen may be the rare exception.
    if (gap := float(gaps[-1] if screened else gaps.min())) <= NOISE:
        return [Caution.UNCOMPARED()] * bool(comparison.reference.isnan().all())
    return [Doubt.DISAGREES(gap=gap, point=density.show(comparison.z[-1:]))]


def _remedy(density: Density, typical: Tensor, others: Tensor | None) -> tuple[bool, list[str] | None]:
    """Whether the target agrees; and if not, the shortcuts to go without, if that helps."""
    target, count = density.target, _compared_count(density) if others is None else _screened(density) // 2
    if target.is_plain or not len(typical):
        return True, None
    typical = _spread(typical, count)
    z = density.coordinates.into_domain(typical if others is None else torch.cat([typical, _spread(others, count)]))
    fast, rows = _rejected_for_nan(density(z)), torch.arange(len(z), device=z.device)
    floor = _floor(target, fast[: len(typical)])
    if others is not None:
        order, rejected = _ranked(density, z, fast, floor), _spread(rows[fast.isneginf()], REJECTED)
        rows = torch.cat([order[:1], _spread(order[order < len(typical)], _compared_count(density)), rejected]).unique()
    try:
        comparison = _compared(target, z[rows], floor)
    except Disproved as disproved:
        return False, sorted(target.without(target.dropped | {disproved.shortcut}).dropped)
    gaps = comparison.gaps(fast[rows])
    if density.differentiable and density.traces:  # the gradient has a recording of its own, with the value in it
        gaps = gaps.maximum(comparison.gaps(density.value_and_gradient(comparison.z)[0]))
    paths = _Paths(target, comparison, min(max(density.chunk_rows // 2, 1), FEW_SCREENED))
    # The target's own noise, which no evaluation is free of, may be a little more than the tolerance.
    for tolerance in (TOLERANCE, NOISE):
        if gaps.max() <= tolerance:
            return True, None
        if (dropped := paths.fastest_within(tolerance)) is not None:
            return False, sorted(dropped)
    if paths.refusal is not None:
        raise paths.refusal
    check_steady(density, comparison.z, density(comparison.z))
    if target.takes_batches:  # the few compared rows may be too alike to show it as a batch of their own
        _check_rows(density, comparison, paths.plainly(z, max(density.chunk_rows // 2, FEW_SCREENED))[rows])
    return False, None


class _Paths:
    """Evaluates the target without further shortcuts, to find the fastest way that agrees."""

    def __init__(self, target: Target, comparison: Comparison, chunk_rows: int) -> None:
        self.target, self.comparison, self.chunk_rows = target, comparison, chunk_rows
        self.refusal: InputError | None = None  # of a path that the model is too large for
        self.left = [name for name in target.shortcuts if name not in target.dropped]
        self.plainest = target.dropped.union(self.left)
        self._values: dict[Dropped, Tensor] = {}

    def fastest_within(self, tolerance: float) -> Dropped | None:
        """Give up one shortcut after another until it agrees. Then take back those that were not to blame."""

        def agrees(dropped: Dropped) -> bool:
            return bool(self.comparison.gaps(self.values(dropped)).max() <= tolerance)

        for count in range(1, len(self.left) + 1):
            if agrees(dropped := self.target.dropped.union(self.left[:count])):
                for name in reversed(self.left[: count - 1]):
                    dropped = dropped - {name} if agrees(dropped - {name}) else dropped
                return dropped
        return None

    def values(self, dropped: Dropped) -> Tensor:
        if dropped not in self._values:
            self._values[dropped] = torch.full_like(self.comparison.added, torch.inf)
            try:
                self._values[dropped] = self._evaluated(self.target.without(dropped))
            except InputError as error:
                self.refusal = self.refusal or error
            except Exception:  # it cannot run that way, as when a function insists on float32
                pass
        return self._values[dropped]

    def plainly(self, z: Tensor, chunk_rows: int) -> Tensor:
        """A function's values without any shortcut; infinite if it cannot run that way."""
        with suppress(Exception):
            return _unrestricted(self.target.without(self.plainest), None, chunk_rows)(z)
        return self.comparison.added.new_full(z.shape[:1], torch.inf)

    def _evaluated(self, target: Target) -> Tensor:
        comparison, centred = self.comparison, target.space.effects is not None
        density = _unrestricted(target, comparison.centring if centred else None, self.chunk_rows * target.uniform)
        return density(comparison.z) if centred else density(comparison.plain_z) + comparison.added


def _unrestricted(target: Target, centring: Tensor | None, chunk_rows: int) -> Density:
    return Density(target, chunk_rows or None).under(Coordinates(centring=centring))


def _check_rows(density: Density, comparison: Comparison, batched: Tensor) -> None:
    """Raise if a function gives other values in a batch than alone. It has no slower path to step down to."""
    differs = unsteady(batched, comparison.reference, density.target.value_dtype)
    if differs.sum() > comparison.reference.isfinite().sum() / 3:
        raise InputError(
            f"The log-density gave two values at {density.show(comparison.z[differs][:1])}, in a batch and alone. "
            "Each row's value must depend on that row alone: look for a sum or mean with no axis, for a try block "
            "around the whole batch, or for a module with batch normalisation, which needs .eval()."
        )


def _ranked(density: Density, z: Tensor, fast: Tensor, floor: float) -> Tensor:
    """The rows, those most likely to disagree first."""
    target, gaps = density.target, torch.zeros_like(fast)
    if target.shortcuts and not target.pointwise:
        nearly_plain = _unrestricted(
            target.without(target.dropped | NEARLY_PLAIN), target.centring, max(density.chunk_rows // 4, 1)
        )
        with suppress(Exception):  # the reference still gets its points
            gaps = _gaps(fast, _rejected_for_nan(nearly_plain(z)), floor)
    return gaps.argsort(descending=True, stable=True)


def _floor(target: Target, typical: Tensor) -> float:
    return float(middle(typical, 0)) - target.dim / 2 - BELOW


def _compared(target: Target, z: Tensor, floor: float) -> Comparison:
    plain_z, added = target.uncentred(z)
    reference = torch.full_like(added, torch.nan)
    # Beyond a safe limit the plain arithmetic breaks down too, and the verdict says if chains come near one.
    known = plain_z.isfinite().all(1)
    if target.safe_limits is not None:
        known &= ((target.safe_limits[0] <= z) & (z <= target.safe_limits[1])).all(1)
    reference[known] = reference.new_tensor(target.reference(plain_z[known]))
    return Comparison(z, target.centring, plain_z.where(known[:, None], z), added, reference, floor)


def _gaps(fast: Tensor, plain: Tensor, floor: float) -> Tensor:
    fast = _rejected_for_nan(fast)
    gaps = ((fast - plain).abs() - 1e-14 * plain.abs().nan_to_num(posinf=0.0)).nan_to_num(0.0, posinf=math.inf)
    return gaps.where((fast.maximum(plain) > floor) & ~plain.isposinf(), 0.0).clamp_min(0)


def _rejected_for_nan(log_p: Tensor) -> Tensor:
    return log_p.masked_fill(log_p.isnan(), -torch.inf)


def _compared_count(density: Density) -> int:
    """The points to give the reference: fewer for a slow model, and more if each tries one discrete state."""
    target = density.target
    return BY_STATE if ENUMERATION in target.shortcuts else COMPARED if density.cost.calls < MANY_CALLS else 1


def _screened(density: Density) -> int:
    if density.few_calls or not density.target.traceable:
        return 2 * FEW_SCREENED
    return min(max(SCREEN_WORK // max(density.cost.work, 1), FEW_SCREENED), SCREENED)


def _spread(rows: Tensor, most: int) -> Tensor:
    """At most that many rows, evenly through them, the first and the last included."""
    if len(rows) <= most:
        return rows
    return rows[torch.linspace(0, len(rows) - 1, most, dtype=torch.float64, device=rows.device).round().long()]
