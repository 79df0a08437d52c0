"""One round of many quasi-Newton climbs: a trial point for each. Static shapes and no host read, unless thrifty."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from .curvature import Curvature
from .slopes import tried

ARMIJO = 1e-4
TOLERANCE = 1e-3  # a climb has arrived when it expects to gain less log-density than this
SHOULDER = 5.0  # in log-density


class Climbers(NamedTuple):
    """One row for each."""

    x: Tensor
    log_p: Tensor
    arrived: Tensor  # it stays where it is from then on
    shoulder_x: Tensor  # see Summits
    shoulder_log_p: Tensor
    slope: Tensor
    direction: Tensor
    step: Tensor
    failures: Tensor  # rounds in a row with next to no gain
    inverse: Curvature

    @classmethod
    def at(cls, x: Tensor, log_p: Tensor, slope: Tensor, inverse: Curvature) -> "Climbers":
        direction = inverse.times(slope)
        # The first step is one guessed sd long, so that it stays in the basin where it started.
        step = (direction * slope).sum(1).rsqrt().clamp_max(1).nan_to_num(1.0)
        inverse.rescale(step.clamp_min(1e-6))
        none = torch.zeros_like(step, dtype=torch.long)
        return cls(x, log_p, none > 0, x, log_p, slope, direction * step[:, None], torch.ones_like(step), none, inverse)

    def only(self, rows: Tensor) -> "Climbers":
        self.inverse.keep(rows)
        fields: list[Any] = [field.index_select(0, rows) for field in self[:-1]]
        fields.append(self.inverse)
        return Climbers(*fields)


def ascend(climbers: Climbers, density: Density) -> Climbers:
    x, log_p, arrived, shoulder_x, shoulder_log_p, slope, direction, step, failures, inverse = climbers
    if density.thrifty:  # a long step would end where a bounded coordinate saturates, and there is no slope back
        step = step.minimum((density.target.reach / 4 / direction.abs()).amin(1))
    move = (step[:, None] * direction).nan_to_num(0.0, 0.0, 0.0)
    expected, trial = (move * slope).sum(1), x + move
    new_log_p, new_slope = tried(density, trial, inverse.sds(), log_p + ARMIJO * expected)
    gained = new_log_p - log_p
    accepted = (gained >= ARMIJO * expected) & new_slope.isfinite().all(1) & ~arrived
    change = torch.where(accepted[:, None], slope - new_slope, 0.0)
    curvature = (move * change).sum(1)
    inverse.update(move, change, curvature)
    x = torch.where(accepted[:, None], trial, x)
    log_p, slope = torch.where(accepted, new_log_p, log_p), torch.where(accepted[:, None], new_slope, slope)
    direction = inverse.times(slope)
    # After a failure, the top of the parabola through what was seen. After a step that left most of the slope,
    # a longer one: down an exponential wall, Newton's steps would cover one unit each.
    back = (expected / (2 * (expected - gained))).nan_to_num(0.0).clamp(0.1, 0.5)
    onward = torch.where(curvature < 0.7 * expected, 2 * step.clamp_min(0.5), 1.0)
    step = torch.where(accepted, onward, step * back).clamp_max(1e3)
    failures = torch.where(accepted & (gained > 1e-2 * TOLERANCE), 0, failures + 1)
    flat = accepted & (inverse.promise(slope, direction) < TOLERANCE) & (gained < TOLERANCE)
    flat = flat if density.thrifty else flat & (failures > 0)
    arrived = arrived | flat | (failures >= 12 + x.shape[1] // 8) | (x.abs().amax(1) > 1e30)
    risen = log_p > shoulder_log_p + SHOULDER
    shoulder = torch.where(risen[:, None], x, shoulder_x), torch.where(risen, log_p, shoulder_log_p)
    return Climbers(x, log_p, arrived, *shoulder, slope, direction, step, failures, inverse)
