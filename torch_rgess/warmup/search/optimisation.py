"""Many quasi-Newton optimisations at once. Like the kernel's ticks, each round tries one point for each
optimisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from .bfgs_step import Iterates, bfgs_step
from .differences import tried
from .inverse_hessian import BFGS, InverseHessian
from .maxima import Maxima

POLL_ROUNDS = 8  # between two looks from the host
STRETCH, STRETCHES = (
    8,
    3,
)  # a thrifty optimisation must get high enough in so many more stretches of rounds like its last


class Endpoints(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor  # [n]
    arrived: Tensor  # [n] False where the rounds ran out first
    # Where each optimisation came to within ``RIDGE_FALL`` of its end. On a long ridge, that is anywhere along it.
    ridge_x: Tensor
    ridge_log_p: Tensor
    start_x: Tensor
    start_log_p: Tensor


def largest_fall(dim: int) -> float:
    """The fall from the best at which one can matter. It makes up for that by being wide: e⁶ = 400 on each axis."""
    return 20.0 + 6 * dim


def maximise(
    density: Density, x: Tensor, inverse: InverseHessian, rounds: int, known: Maxima | None = None
) -> Endpoints:
    """From ``[n, dim]`` starts. ``inverse`` is the first guess at each one's covariance, and is used up.

    A thrifty optimisation ends sooner: near the top of a ``known`` maximum, or when it is far down and barely rising.
    """
    log_p, gradient = tried(density, x, inverse.sds(), -torch.inf)
    lost = torch.full_like(log_p, -torch.inf)
    ends = Endpoints(x.clone(), lost, lost > 0, x.clone(), log_p.clone(), x, log_p)
    rows = (log_p.isfinite() & gradient.isfinite().all(1)).nonzero()[:, 0]
    if len(rows):
        inverse.keep(rows)
        iterates = Iterates.at(x[rows], log_p[rows], gradient[rows], inverse)
        if density.graphs.active and isinstance(inverse, BFGS):
            _note(ends, rows, _all_together(density, iterates, rounds))
        else:
            _fewer_and_fewer(density, iterates, rows, ends, rounds, known)
    return ends


def _all_together(density: Density, iterates: Iterates, rounds: int) -> Iterates:
    """On a GPU, where a row costs less than a look at which have arrived."""
    loop, deadline = density.graphs.loop(bfgs_step, iterates, density), rounds
    for count in range(POLL_ROUNDS, rounds + POLL_ROUNDS, POLL_ROUNDS):
        left = int((~loop.step(POLL_ROUNDS).arrived).sum())
        deadline = _deadline(deadline, count, left, len(iterates.x))
        if left == 0 or count >= deadline:
            break
    return loop.state


def _fewer_and_fewer(
    density: Density, iterates: Iterates, rows: Tensor, ends: Endpoints, rounds: int, known: Maxima | None
) -> None:
    started, deadline, marks = len(rows), rounds, ends.start_log_p
    for count in range(rounds):
        if len(rows) == 0 or count >= deadline:
            break
        iterates = bfgs_step(iterates, density)
        x, log_p, finished = iterates[:3]
        if density.thrifty and known is not None:
            iterates = iterates._replace(arrived=(finished := finished | known.holds(x, log_p)))
        if density.thrifty and count % STRETCH == STRETCH - 1:
            _note(ends, rows, iterates)
            best = ends.log_p.max() if known is None else known.log_p[known.log_mass.argmax()]
            finished = finished | (log_p + STRETCHES * (log_p - marks[rows]) < best - largest_fall(x.shape[1]))
            marks = ends.log_p.clone()
        if finished.any():
            _note(ends, rows, iterates)
            left = (~finished).nonzero()[:, 0]
            rows, iterates = rows[left], iterates.only(left)
            deadline = deadline if density.thrifty else _deadline(deadline, count, len(rows), started)
    _note(ends, rows, iterates)


def _deadline(deadline: int, count: int, left: int, started: int) -> int:
    """The slower half gets as long again; the last of them are mostly lost."""
    return min(deadline, 2 * count + 10) if left < started / 2 else deadline


def _note(ends: Endpoints, rows: Tensor, iterates: Iterates) -> None:
    for field, values in zip(ends[:5], iterates[:5], strict=True):
        field.index_copy_(0, rows, values)
