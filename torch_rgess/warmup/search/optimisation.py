"""Many local optimisations at once, by BFGS or L-BFGS. Like the kernel's ticks, a step tries one point for each."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from ..budget import Budget
from .bfgs_step import Iterates, bfgs_step
from .differences import value_and_gradient
from .inverse_hessian import BFGS, InverseHessian
from .maxima import Maxima

POLL_STEPS = 8  # between two looks from the host
STRETCH, STRETCHES = (
    8,
    3,
)  # to go on, one that may stop early must get high enough in so many more stretches like its last


class Endpoints(NamedTuple):
    """Where each optimisation ended and began."""

    x: Tensor  # [n, dim]
    log_p: Tensor  # [n]
    arrived: Tensor  # [n] False where the rounds ran out first
    # Where each optimisation came to within ``RIDGE_FALL`` of its end. On a long ridge, that is anywhere along it.
    ridge_x: Tensor
    ridge_log_p: Tensor
    start_x: Tensor
    start_log_p: Tensor


def largest_fall(dim: int) -> float:
    """How far below the best a maximum can matter. It makes up for that by its width: e⁶ = 400 on each axis."""
    return 20.0 + 6 * dim


def maximise(
    density: Density, x: Tensor, inverse: InverseHessian, steps: int, budget: Budget, known: Maxima | None = None
) -> Endpoints:
    """Optimise from ``[n, dim]`` starts. ``inverse`` is the first guess at each one's covariance, and is used up."""
    log_p, gradient = value_and_gradient(density, x, inverse.sds(), budget.central_differences)
    lost = torch.full_like(log_p, -torch.inf)
    ends = Endpoints(x.clone(), lost, lost > 0, x.clone(), log_p.clone(), x, log_p)
    rows = (log_p.isfinite() & gradient.isfinite().all(1)).nonzero()[:, 0]
    if not len(rows):
        return ends
    inverse.keep(rows)
    iterates, started, deadline = Iterates.at(x[rows], log_p[rows], gradient[rows], inverse), len(rows), steps
    settings = (
        density,
        budget.central_differences,
        budget.reach * density.target.space.reach if budget.reach < 1 else None,
    )
    if density.graphs.active and isinstance(inverse, BFGS):  # a row costs less there than a look at which have arrived
        loop = density.graphs.loop(bfgs_step, iterates, *settings)
        for count in range(POLL_STEPS, steps + POLL_STEPS, POLL_STEPS):
            left = int((~loop.step(POLL_STEPS).arrived).sum())
            if left == 0 or count >= (deadline := _deadline(deadline, count, left, started)):
                break
        _note(ends, rows, loop.state)
        return ends
    marks = log_p
    for count in range(steps):
        if len(rows) == 0 or count >= deadline:
            break
        iterates = bfgs_step(iterates, *settings)
        x, log_p, finished = iterates[:3]
        if budget.stops_early and known is not None:
            iterates = iterates._replace(arrived=(finished := finished | known.holds(x, log_p)))
        if budget.stops_early and count % STRETCH == STRETCH - 1:
            _note(ends, rows, iterates)
            best = ends.log_p.max() if known is None else known.log_p[known.log_mass.argmax()]
            finished = finished | (log_p + STRETCHES * (log_p - marks[rows]) < best - largest_fall(x.shape[1]))
            marks = ends.log_p.clone()
        if finished.any():
            _note(ends, rows, iterates)
            going = (~finished).nonzero()[:, 0]
            rows, iterates = rows[going], iterates.only(going)
            deadline = deadline if budget.stops_early else _deadline(deadline, count, len(rows), started)
    _note(ends, rows, iterates)
    return ends


def _deadline(deadline: int, count: int, left: int, started: int) -> int:
    """The last step for all. The slower half gets as long again as the faster took; the rest are mostly lost."""
    return min(deadline, 2 * count + 10) if left < started / 2 else deadline


def _note(ends: Endpoints, rows: Tensor, iterates: Iterates) -> None:
    for field, values in zip(ends[:5], iterates[:5], strict=True):
        field.index_copy_(0, rows, values)
