"""A Hamiltonian trajectory for every chain, in lock-step. Static shapes, no host read."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..support.randomness import uniform

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""``[n, dim] -> ([n], [n, dim])``: a log-density and its gradient."""

DIVERGENT = 1000.0  # the error in the energy at which a trajectory is given up, as in Stan
# Steps vary, so that no period of the target is hit every time. Some are far shorter, to free a chain from a place
# that is too stiff for the usual step.
USUAL, SHORTEST, SHORT_SHARE = (0.7, 1.15), 1 / 16, 0.1


class GradientPoints(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n] log π
    gradient: Tensor  # [n, dim] its gradient


class Trajectory(NamedTuple):
    points: GradientPoints  # where each chain is afterwards
    acceptance: Tensor  # [n] that its trajectory had of being accepted
    accepted: Tensor
    diverged: Tensor


def select(mask: Tensor, new: GradientPoints, old: GradientPoints) -> GradientPoints:
    rows = mask[:, None]
    return GradientPoints(
        new.x.where(rows, old.x), new.log_p.where(mask, old.log_p), new.gradient.where(rows, old.gradient)
    )


def jitter(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """Draw ``count`` random factors for the step size."""
    u = uniform((count,), like, generator) / SHORT_SHARE
    usual = USUAL[0] + (USUAL[1] - USUAL[0]) * (u - 1) / (1 / SHORT_SHARE - 1)
    return torch.where(u < 1, USUAL[0] * (SHORTEST / USUAL[0]) ** u, usual)


def leapfrog(
    target: ValueAndGradient,
    start: GradientPoints,
    velocity: Tensor,
    spread: Callable[[Tensor], Tensor],
    steps: tuple[Tensor, Tensor],
    leapfrog_steps: int,
    generator: Generator | None,
    tilt: ValueAndGradient | None = None,
) -> Trajectory:
    """Integrate by kick, drift and kick, then make a Metropolis test. This leaves π · exp(``tilt``) invariant.

    Args:
        velocity: ``[n, dim]``, drawn from N(0, Σ), with each row's own Σ.
        spread: multiplies each row by its Σ.
        steps: the lengths of a kick and of a drift, ``[n]`` each.
    """

    def field(points: GradientPoints) -> tuple[Tensor, Tensor]:
        if tilt is None:
            return points.log_p, points.gradient
        value, gradient = tilt(points.x)
        return points.log_p + value, points.gradient + gradient

    (kick, drift), points = steps, start
    first, force = field(start)
    push = spread(force)
    # A kick of length h adds h gᵀ(v + hΣg/2) to the kinetic energy vᵀΣ⁻¹v/2, so Σ is never inverted.
    work = kick * (vecdot(force, velocity) + kick / 2 * vecdot(force, push))
    velocity = velocity.addcmul(kick[:, None], push)
    alive, error = work.isfinite(), work
    diverged = torch.zeros_like(alive)
    for _ in range(leapfrog_steps):
        # A lost chain waits at its start, so that the target is not given infinities.
        x = points.x.addcmul(drift[:, None], velocity).where(alive[:, None], start.x)
        points = GradientPoints(x, *target(x))
        height, force = field(points)
        push = spread(force)
        along, own = kick * vecdot(force, velocity), kick.square() * vecdot(force, push)
        error = work + along + own / 2 - (height - first)
        sound = (error.abs() < torch.inf) & (error < DIVERGENT)
        # Leaving the support is a plain rejection: a wall hides no mass, as a place that is too stiff does.
        alive, diverged = alive & sound, diverged | (alive & ~sound & (points.log_p != -torch.inf))
        # This step's second kick and the next one's first.
        work, velocity = work + 2 * (along + own), velocity.addcmul(kick[:, None], push, value=2)
    acceptance = (-error).clamp_max(0).exp().where(alive, 0.0)
    accepted = uniform(acceptance.shape, acceptance, generator) < acceptance
    return Trajectory(select(accepted, points, start), acceptance, accepted, diverged)
