"""One step of many quasi-Newton optimisations: a trial point for each. Under a CUDA graph it has no host read."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from .inverse_hessian import InverseHessian

ARMIJO = 1e-4
TOLERANCE = 1e-3  # an optimisation has arrived when it expects to gain less log-density than this


class Iterates(NamedTuple):
    """The state of each optimisation, one row for each."""

    x: Tensor
    log_p: Tensor
    arrived: Tensor  # it stays where it is from then on
    gradient: Tensor
    direction: Tensor
    step: Tensor
    failures: Tensor  # rounds in a row with next to no gain
    inverse: InverseHessian

    @classmethod
    def at(cls, x: Tensor, log_p: Tensor, gradient: Tensor, inverse: InverseHessian) -> "Iterates":
        # The first step is one guessed sd long, so that it stays in the basin where it started.
        factors = (inverse.times(gradient) * gradient).sum(1).rsqrt().nan_to_num(1.0).clamp(1e-30, 1)
        gradient, none = inverse.rescale(factors, gradient), torch.zeros_like(factors, dtype=torch.long)
        return cls(x, log_p, none > 0, gradient, inverse.times(gradient), torch.ones_like(factors), none, inverse)

    def only(self, rows: Tensor) -> "Iterates":
        self.inverse.keep(rows)
        fields: list[Any] = [field.index_select(0, rows) for field in self[:-1]]
        fields.append(self.inverse)
        return Iterates(*fields)


def bfgs_step(iterates: Iterates, density: Density, central: bool, longest: Tensor | None) -> Iterates:
    """Try one point with an Armijo test. ``central``: of any differences. ``longest``: the move in each coordinate."""
    x, log_p, arrived, gradient, direction, step, failures, inverse = iterates
    way = inverse.in_coordinates(direction)
    if longest is not None:  # a long step would end where a bounded coordinate saturates, and there is no slope back
        step = step.minimum((longest / way.abs()).amin(1))
    move = (step[:, None] * direction).nan_to_num(0.0, 0.0, 0.0)
    expected, trial = (move * gradient).sum(1), x + (step[:, None] * way).nan_to_num(0.0, 0.0, 0.0)
    new_log_p, new_gradient = inverse.evaluate(density, trial, central, log_p + ARMIJO * expected)
    gained = new_log_p - log_p
    accepted = (gained >= ARMIJO * expected) & new_gradient.isfinite().all(1) & ~arrived
    change = torch.where(accepted[:, None], gradient - new_gradient, 0.0)
    curvature = (move * change).sum(1)
    gradient = inverse.update(move, change, curvature, torch.where(accepted[:, None], new_gradient, gradient))
    x, log_p = torch.where(accepted[:, None], trial, x), torch.where(accepted, new_log_p, log_p)
    direction = inverse.times(gradient)
    # After a failure, the top of the parabola through what was seen. After a step that left most of the slope,
    # a longer one: down an exponential wall, Newton's steps would cover one unit each.
    back = (expected / (2 * (expected - gained))).nan_to_num(0.0).clamp(0.1, 0.5)
    onward = torch.where(curvature < 0.7 * expected, 2 * step.clamp_min(0.5), 1.0)
    step = torch.where(accepted, onward, step * back).clamp_max(1e3)
    failures = torch.where(accepted & (gained > 1e-2 * TOLERANCE), 0, failures + 1)
    # No line search can confirm a gain that is lost to rounding. Forward differences are too coarse to do better.
    rounding = 2 * density.target.eps * log_p.abs()
    level = gained.abs() <= rounding.clamp_min(1e-2 * TOLERANCE if central else TOLERANCE)
    flat = level & (inverse.promise(gradient, direction) < rounding.clamp_min(TOLERANCE))
    arrived = arrived | flat | (failures >= 12 + x.shape[1] // 8) | (x.abs().amax(1) > 1e30)
    return Iterates(x, log_p, arrived, gradient, direction, step, failures, inverse)
