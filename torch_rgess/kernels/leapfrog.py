"""Leapfrog integration for every chain, in lock-step. Static shapes, no host read."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..support.randomness import uniform

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""``[n, dim] -> ([n], [n, dim])``: a log-density and its gradient."""

Rows = TypeVar("Rows", bound=tuple)

DIVERGENT = 1000.0  # the error in the energy at which a trajectory is given up, as in Stan
JITTER = (0.7, 1.15)  # steps vary, so that no period of the target is hit every time


class GradientPoints(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n] log π
    gradient: Tensor  # [n, dim] its gradient


class Phase(NamedTuple):
    """Points in phase space."""

    points: GradientPoints
    velocity: Tensor  # [n, dim]


class Path(NamedTuple):
    end: Phase  # of no use where the error has reached ``DIVERGENT``
    errors: Tensor  # [steps, n] the energy after each step, less that at the start
    log_p: Tensor  # [steps, n]


def select(mask: Tensor, new: Rows, old: Rows, reads: bool = False) -> Rows:
    """``torch.where`` on the rows of nested named tuples. If the host ``reads`` the mask, a uniform one is free."""
    if reads and (count := int(mask.sum())) in (0, len(mask)):
        return new if count else old
    column = mask[:, None]

    def chosen(a: Any, b: Any) -> Any:
        if isinstance(b, tuple):
            return type(b)(*map(chosen, a, b))
        return b if a is b else a.where(mask if a.dim() == 1 else column, b)

    return chosen(new, old)


def jitter(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """Draw ``count`` random factors for the step size."""
    return JITTER[0] + (JITTER[1] - JITTER[0]) * uniform((count,), like, generator)


def leapfrog(
    target: ValueAndGradient,
    start: Phase,
    spread: Callable[[Tensor], Tensor],
    steps: tuple[Tensor, Tensor],
    count: int,
    tilt: ValueAndGradient | None = None,
) -> Path:
    """Make ``count`` steps of kick, drift and kick under π · exp(``tilt``).

    Args:
        start: its velocities are of N(0, Σ), with each row's own Σ.
        spread: multiplies each row by its Σ.
        steps: the lengths of a kick and of a drift, ``[n]`` each.
    """

    def field(points: GradientPoints) -> tuple[Tensor, Tensor]:
        if tilt is None:
            return points.log_p, points.gradient
        value, gradient = tilt(points.x)
        return points.log_p + value, points.gradient + gradient

    (points, velocity), kick, drift = start, steps[0], steps[1][:, None]
    kicks, errors, values = kick[:, None], [], []
    first, force = field(points)
    push = spread(force)
    # A kick of length h adds h gᵀ(v + hΣg/2) to the kinetic energy vᵀΣ⁻¹v/2, so Σ is never inverted.
    halfway = velocity.addcmul(kicks, push)
    work = first.addcmul(kick, vecdot(force, velocity + halfway), value=0.5)
    alive = work.isfinite()
    for _ in range(count):
        # A lost chain waits at its start, so that the target is not given infinities.
        x = points.x.addcmul(drift, halfway).where(alive[:, None], start.points.x)
        points = GradientPoints(x, *target(x))
        height, force = field(points)
        push = spread(force)
        velocity = halfway.addcmul(kicks, push)
        gained, own = kick * vecdot(force, velocity), kick.square() * vecdot(force, push)
        errors.append((work + gained - height).sub(own, alpha=0.5))
        values.append(points.log_p)
        alive = alive & (errors[-1].abs() < DIVERGENT)
        # This step's second kick and the next one's first.
        work, halfway = work.add(gained, alpha=2), velocity.addcmul(kicks, push)
    return Path(Phase(points, velocity), torch.stack(errors), torch.stack(values))
