"""Many local optimisations at once, by BFGS or L-BFGS. Like the kernel's ticks, a step tries one point for each."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...targets.density import Density
from ..budget import Budget
from .bfgs_step import Iterates, bfgs_step
from .inverse_hessian import BFGS, InverseHessian
from .maxima import Maxima

POLL_STEPS = 8  # between two looks from the host
MOST_STEPS = 2000


class Endpoints(NamedTuple):
    """Where each optimisation ended and began."""

    x: Tensor  # [n, dim]
    log_p: Tensor  # [n]
    arrived: Tensor  # [n] False where it was stopped first
    converged: Tensor  # [n] it arrived, or its mass ceased to grow. The others were given up, and are no finds
    start_x: Tensor
    start_log_p: Tensor
    steps: Tensor  # [n] that it took

    @property
    def usual_steps(self) -> Tensor:
        """The median over those that are high enough to matter."""
        return self.steps.where(self.log_p >= self.log_p.max() - largest_fall(self.x.shape[1]), torch.nan).nanmedian()


def largest_fall(dim: int) -> float:
    """How far below the best a maximum can matter. It makes up for that by its width: e⁶ = 400 on each axis."""
    return 20.0 + 6 * dim


def unconverged_fall(dim: int) -> float:
    """The same for a point that is no maximum, and so has no width to go by."""
    return 10.0 + dim


def maximise(
    density: Density,
    x: Tensor,
    inverse: InverseHessian,
    budget: Budget,
    known: Maxima | None = None,
    steps: int = MOST_STEPS,
    usual_steps: float = 0.0,
) -> Endpoints:
    """Optimise from ``[n, dim]`` starts. ``inverse`` is the first guess at each one's covariance, and is used up.

    ``usual_steps`` are those that earlier optimisations of this target needed.
    """
    log_p, gradient = inverse.evaluate(density, x, budget.central_differences)
    lost = torch.full_like(log_p, -torch.inf)
    ends = Endpoints(x.clone(), lost, lost > 0, lost > 0, x, log_p, torch.zeros_like(log_p))
    rows = (log_p.isfinite() & gradient.isfinite().all(1)).nonzero()[:, 0]
    if not len(rows):
        return ends
    inverse.keep(rows)
    iterates, rule = Iterates.at(x[rows], log_p[rows], gradient[rows], inverse), _Stopping(ends, known, usual_steps)
    longest = budget.reach * density.target.space.reach if budget.reach < 1 else None
    ridges = known.select(known.traced) if known is not None and known.traced.any() else None
    settings = density, budget.central_differences, longest
    # Under a graph, a row costs less than a look at which have arrived.
    if density.graphs.active and isinstance(inverse, BFGS) and not density.raises:
        loop, going = density.graphs.loop(bfgs_step, iterates, *settings), torch.ones_like(rows, dtype=torch.bool)
        for count in range(POLL_STEPS, steps + POLL_STEPS, POLL_STEPS):
            iterates = _at_ridges(loop.step(POLL_STEPS), ridges)
            _note(ends, rows, iterates, ends.steps[rows].masked_fill(going, count))
            if not (going := going & ~iterates.arrived & ~rule.stops(rows, iterates, count)).any():
                break
        return ends
    for count in range(1, steps + 1):
        iterates = bfgs_step(iterates, *settings)
        polled = count % POLL_STEPS == 0 or count == steps
        iterates = _at_ridges(iterates, ridges if polled else None)
        if budget.stops_early and known is not None:
            iterates = iterates._replace(arrived=iterates.arrived | known.holds(iterates.x, iterates.log_p))
        if (finished := iterates.arrived).any() or polled:
            _note(ends, rows, iterates, torch.full_like(iterates.log_p, count))
            going = (~(finished | rule.stops(rows, iterates, count) if polled else finished)).nonzero()[:, 0]
            if not len(going):
                break
            rows, iterates = rows[going], iterates.only(going)
    return ends


def _at_ridges(iterates: Iterates, ridges: Maxima | None) -> Iterates:
    """Count as arrived those on a known ridge, which would otherwise creep along it."""
    if ridges is None:
        return iterates
    return iterates._replace(arrived=iterates.arrived | ridges.beside(iterates.x, iterates.log_p).any(0))


class _Stopping:
    """Which optimisations to give up. Their pace is no guide: those that end highest are often the slowest."""

    def __init__(self, ends: Endpoints, known: Maxima | None, usual_steps: float) -> None:
        self.ends, self.usual_steps = ends, usual_steps
        self.known = None if known is None else known.log_p[known.log_mass.argmax()]
        self.most_mass, self.reached = ends.log_p.clone(), torch.zeros_like(ends.log_p)

    def stops(self, rows: Tensor, iterates: Iterates, count: int) -> Tensor:
        """Those that are low after twice the usual steps; and those that rise but gain no mass, as in a funnel."""
        ends, dim = self.ends, iterates.x.shape[1]
        late = count >= 2 * ends.usual_steps.clamp_min(self.usual_steps) + 10
        log_mass = iterates.log_p + iterates.inverse.log_volume()
        gained = log_mass > self.most_mass[rows] + 1
        self.most_mass[rows] = log_mass.where(gained, self.most_mass[rows])
        best = ends.log_p.max() if self.known is None else self.known
        self.reached[rows] = reached = self.reached[rows].masked_fill(gained, count)
        ends.converged[rows] |= (stalled := count >= reached + 40 + 4 * dim)
        return stalled | (late & (iterates.log_p < best - unconverged_fall(dim)))


def _note(ends: Endpoints, rows: Tensor, iterates: Iterates, steps: Tensor) -> None:
    for field, values in zip((*ends[:3], ends.steps), (*iterates[:3], steps), strict=True):
        field.index_copy_(0, rows, values)
    ends.converged.logical_or_(ends.arrived)
