"""A Hamiltonian trajectory for every chain, in lock-step. Static shapes, no host read."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..support.randomness import uniform

Slope = Callable[[Tensor], tuple[Tensor, Tensor]]
"""``[n, dim] -> ([n], [n, dim])``: a log-density and its gradient."""

DIVERGENT = 1000.0  # the error in the energy at which a trajectory is given up, as in Stan
# Steps vary, so that no period of the target is hit every time. Some are far shorter, to free a chain from a place
# that is too stiff for the usual step.
USUAL, SHORTEST, SHORT_SHARE = (0.7, 1.15), 1 / 16, 0.1


class Places(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n] log π
    slope: Tensor  # [n, dim] its gradient


class Trip(NamedTuple):
    places: Places  # where each chain is afterwards
    chance: Tensor  # [n] that its trajectory had of being accepted
    accepted: Tensor
    diverged: Tensor


def select(mask: Tensor, new: Places, old: Places) -> Places:
    rows = mask[:, None]
    return Places(new.x.where(rows, old.x), new.log_p.where(mask, old.log_p), new.slope.where(rows, old.slope))


def jitter(count: int, like: Tensor, generator: Generator | None) -> Tensor:
    """``[count]`` factors for a step."""
    u = uniform((count,), like, generator) / SHORT_SHARE
    usual = USUAL[0] + (USUAL[1] - USUAL[0]) * (u - 1) / (1 / SHORT_SHARE - 1)
    return torch.where(u < 1, USUAL[0] * (SHORTEST / USUAL[0]) ** u, usual)


def travel(
    target: Slope,
    start: Places,
    velocity: Tensor,
    spread: Callable[[Tensor], Tensor],
    steps: tuple[Tensor, Tensor],
    leaps: int,
    generator: Generator | None,
    tilt: Slope | None = None,
) -> Trip:
    """``leaps`` times kick, drift and kick, then a Metropolis test. This leaves π · exp(``tilt``) invariant.

    Args:
        velocity: ``[n, dim]``, drawn from N(0, Σ), with each row's own Σ.
        spread: multiplies each row by its Σ.
        steps: the lengths of a kick and of a drift, ``[n]`` each.
    """

    def field(places: Places) -> tuple[Tensor, Tensor]:
        if tilt is None:
            return places.log_p, places.slope
        value, slope = tilt(places.x)
        return places.log_p + value, places.slope + slope

    (kick, drift), places = steps, start
    first, force = field(start)
    push = spread(force)
    # A kick of length h adds h gᵀ(v + hΣg/2) to the kinetic energy vᵀΣ⁻¹v/2, so Σ is never inverted.
    work = kick * (vecdot(force, velocity) + kick / 2 * vecdot(force, push))
    velocity = velocity.addcmul(kick[:, None], push)
    alive, error = work.isfinite(), work
    diverged = torch.zeros_like(alive)
    for _ in range(leaps):
        # A lost chain waits at its start, so that the target is not given infinities.
        x = places.x.addcmul(drift[:, None], velocity).where(alive[:, None], start.x)
        places = Places(x, *target(x))
        height, force = field(places)
        push = spread(force)
        along, own = kick * vecdot(force, velocity), kick.square() * vecdot(force, push)
        error = work + along + own / 2 - (height - first)
        sound = (error.abs() < torch.inf) & (error < DIVERGENT)
        # Leaving the support is a plain rejection: a wall hides no mass, as a place that is too stiff does.
        alive, diverged = alive & sound, diverged | (alive & ~sound & (places.log_p != -torch.inf))
        # This leap's second kick and the next one's first.
        work, velocity = work + 2 * (along + own), velocity.addcmul(kick[:, None], push, value=2)
    chance = (-error).clamp_max(0).exp().where(alive, 0.0)
    accepted = uniform(chance.shape, chance, generator) < chance
    return Trip(select(accepted, places, start), chance, accepted, diverged)
