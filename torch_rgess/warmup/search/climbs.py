"""Many quasi-Newton climbs at once. Like the kernel's ticks, each round tries one point for each climb."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from .ascent import Climbers, ascend
from .curvature import Curvature, Dense
from .peaks import Peaks
from .slopes import tried

POLL_ROUNDS = 8  # between two looks from the host
STRETCH, STRETCHES = 8, 3  # a thrifty climb must get high enough in so many more stretches of rounds like its last


class Summits(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n]
    arrived: Tensor  # [n] False where the rounds ran out first
    # Where each climb came to within ``SHOULDER`` of its end. On a long ridge, that is anywhere along it.
    shoulder_x: Tensor
    shoulder_log_p: Tensor
    start_x: Tensor
    start_log_p: Tensor


def lowest_summit(dim: int) -> float:
    """The fall from the best at which one can matter. It makes up for that by being wide: e⁶ = 400 on each axis."""
    return 20.0 + 6 * dim


def climb(density: Density, x: Tensor, inverse: Curvature, rounds: int, known: Peaks | None = None) -> Summits:
    """From ``[n, dim]`` starts. ``inverse`` is the first guess at each one's covariance, and is used up.

    A thrifty climb ends sooner: near the top of a ``known`` peak, or when it is far down and barely rising.
    """
    log_p, slope = tried(density, x, inverse.sds(), -torch.inf)
    lost = torch.full_like(log_p, -torch.inf)
    ends = Summits(x.clone(), lost, lost > 0, x.clone(), log_p.clone(), x, log_p)
    rows = (log_p.isfinite() & slope.isfinite().all(1)).nonzero()[:, 0]
    if len(rows):
        inverse.keep(rows)
        climbers = Climbers.at(x[rows], log_p[rows], slope[rows], inverse)
        if density.graphs.active and isinstance(inverse, Dense):
            _note(ends, rows, _all_together(density, climbers, rounds))
        else:
            _fewer_and_fewer(density, climbers, rows, ends, rounds, known)
    return ends


def _all_together(density: Density, climbers: Climbers, rounds: int) -> Climbers:
    """On a GPU, where a row costs less than a look at which have arrived."""
    loop, deadline = density.graphs.loop(ascend, climbers, density), rounds
    for count in range(POLL_ROUNDS, rounds + POLL_ROUNDS, POLL_ROUNDS):
        left = int((~loop.step(POLL_ROUNDS).arrived).sum())
        deadline = _deadline(deadline, count, left, len(climbers.x))
        if left == 0 or count >= deadline:
            break
    return loop.state


def _fewer_and_fewer(
    density: Density, climbers: Climbers, rows: Tensor, ends: Summits, rounds: int, known: Peaks | None
) -> None:
    started, deadline, marks = len(rows), rounds, ends.start_log_p
    for count in range(rounds):
        if len(rows) == 0 or count >= deadline:
            break
        climbers = ascend(climbers, density)
        x, log_p, finished = climbers[:3]
        if density.thrifty and known is not None:
            climbers = climbers._replace(arrived=(finished := finished | known.holds(x, log_p)))
        if density.thrifty and count % STRETCH == STRETCH - 1:
            _note(ends, rows, climbers)
            best = ends.log_p.max() if known is None else known.log_p[known.log_mass.argmax()]
            finished = finished | (log_p + STRETCHES * (log_p - marks[rows]) < best - lowest_summit(x.shape[1]))
            marks = ends.log_p.clone()
        if finished.any():
            _note(ends, rows, climbers)
            left = (~finished).nonzero()[:, 0]
            rows, climbers = rows[left], climbers.only(left)
            deadline = deadline if density.thrifty else _deadline(deadline, count, len(rows), started)
    _note(ends, rows, climbers)


def _deadline(deadline: int, count: int, left: int, started: int) -> int:
    """The slower half gets as long again; the last of them are mostly lost."""
    return min(deadline, 2 * count + 10) if left < started / 2 else deadline


def _note(ends: Summits, rows: Tensor, climbers: Climbers) -> None:
    for field, values in zip(ends[:5], climbers[:5], strict=True):
        field.index_copy_(0, rows, values)
