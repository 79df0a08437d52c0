"""Gaussians all along a curved ridge or sheet, by predictor-corrector continuation (Allgower and Georg 1990).

One Gaussian covers a thin ridge only as far as the ridge is straight. A step along one of its flattest axes leaves the
ridge, an optimisation along the others returns to it, and that place gets the next Gaussian.
"""

import math

import torch
from torch import Tensor

from ...targets.density import Density
from ..budget import Budget
from .inverse_hessian import BFGS
from .laplace import Fits, quadratic
from .maxima import Maxima
from .optimisation import maximise

FLATTEST = 3  # axes along which a ridge may run
STEP = 2.0  # widths. A Gaussian has fallen by 2 there, and a flat ridge that bends by 8
BENT, REGAINED = 4.0, 1.5  # in log-density: the fall at such a step that shows a bend; and what correcting must gain
FLAT = 1.0  # the most of that fall that may be left along a further axis. With more, one Gaussian spans it
TURN = 8.0  # times less that the fall must be after half a step. For a Gaussian it is 4
CORRECTIONS = 8  # steps of that optimisation
SLIGHT = 1e-5  # the share of the mass at which a ridge is taken to end, unless it is rising
BATCH = 48  # of the heaviest Gaussians at the ends, which are continued at once


def with_ridges(maxima: Maxima, fits: Fits, density: Density, budget: Budget) -> Maxima:
    """Follow any ridges from the true maxima in ``fits``, the last rows of ``maxima``. Those that meet become one."""
    room = budget.max_ridge_components + int(maxima.superseded.sum())
    level = fits.level.nonzero()[:, 0]
    fits, rows = fits.only(level), len(maxima) - len(fits.x) + level
    before = torch.full_like(fits.log_p, math.inf)  # the log mass of the Gaussian that each was reached from
    for _ in range(2 * room + len(rows)):  # each pass takes at least one from the queue
        log_mass, left = maxima.log_mass[rows], room - int(maxima.traced.sum())
        waiting = (maxima.shares[rows] > SLIGHT) | (log_mass > before)
        order = log_mass.masked_fill(~waiting, -math.inf).argsort(descending=True, stable=True)[: int(waiting.sum())]
        if not len(order) or budget.near_cap:
            break
        if left <= 0:
            return maxima.cut_off_at(rows[order][maxima.traced[rows[order]]])
        now, later = order.tensor_split([min(BATCH, left)])
        parents, x, log_p = _continued(fits.only(now), maxima.traced[rows[now]], density, budget)
        parents, queue = now[parents], (fits.only(later), rows[later], before[later])
        if len(x):
            known = maxima.on_ridge(x, log_p, rows[parents])
            maxima = maxima.joined(rows[parents[known >= 0]], known[known >= 0])
            parents, x, log_p = (field[known < 0] for field in (parents, x, log_p))
        if len(x):
            new = Fits(x, log_p, quadratic(density, x, log_p, fits.axes[parents])[0], torch.zeros_like(log_p) > 0)
            maxima, own, added = appended(maxima, new.as_maxima(density, traced=True), rows[parents])
            masses = torch.cat([queue[2], log_mass[parents[added]]])
            queue = queue[0].plus(new.only(added)), torch.cat([queue[1], own]), masses
        fits, rows, before = queue
    return maxima


def _continued(fits: Fits, traced: Tensor, density: Density, budget: Budget) -> tuple[Tensor, Tensor, Tensor]:
    """The next points on the ridges through ``fits``: the row that each comes from, its place and its log-density."""
    dim = fits.x.shape[1]
    ways = STEP * fits.axes.mT[:, : min(FLATTEST, dim - 1), None] * fits.x.new_tensor([[1.0], [-1.0]])
    x = fits.x[:, None, None] + ways  # [fits, axes, sides, dim]
    log_p = density.explore(x.flatten(0, 2)).view(x.shape[:3]) if dim > 1 else x[..., 0]
    fall = (fits.log_p[:, None, None] - log_p).where(log_p.isfinite(), torch.nan)
    chosen = fall.nanmean(2, keepdim=True) > BENT
    chosen[:, :1] |= traced[:, None, None]  # a ridge may run straight for a while
    chosen = chosen & log_p.isfinite()
    parents, axis, _ = chosen.nonzero().T
    if not len(parents):
        return parents, x[chosen], log_p[chosen]
    across = fits.axes[parents] * (axis[:, None] != torch.arange(dim, device=axis.device))[:, None]
    x, top, (end_x, end_log_p) = x[chosen], fits.log_p[parents], _corrected(x[chosen], across, density, budget)
    left = fall.masked_scatter(chosen, top - end_log_p).nanmean(2)[parents, axis]
    regained = chosen.masked_scatter(chosen, end_log_p > log_p[chosen] + REGAINED).any(2)[parents, axis]  # on any side
    kept = torch.where(axis == 0, regained | traced[parents], regained & (left < FLAT)) & end_log_p.isfinite()
    # Where the ridge turns sharply, no correction reaches it again. After half the step one does.
    if len(rows := ((axis == 0) & (top - end_log_p > FLAT)).nonzero()[:, 0]):
        half_x, half_log_p = _corrected((x[rows] + fits.x[parents[rows]]) / 2, across[rows], density, budget)
        whole, half = (top - end_log_p)[rows], top[rows] - half_log_p
        turned = half < whole.where(whole > BENT, whole / TURN)  # so steep a fall is no sign of the ridge's end
        rows = rows[turned]
        end_x[rows], end_log_p[rows] = half_x[turned], half_log_p[turned]
    return parents[kept], density.coordinates.into_branch(end_x[kept]), end_log_p[kept]


def _corrected(x: Tensor, across: Tensor, density: Density, budget: Budget) -> tuple[Tensor, Tensor]:
    return maximise(density, x, BFGS(across), budget, steps=CORRECTIONS)[:2]


def appended(maxima: Maxima, new: Maxima, parents: Tensor) -> tuple[Maxima, Tensor, Tensor]:
    """Add those ``new`` Gaussians that are distinct. Also returns their rows, among all and among the ``new``."""
    rows = new.is_finite.nonzero()[:, 0]
    if not len(rows):
        return maxima, rows, rows
    new = new.select(rows)
    first = new.beside(new.mixture.means, new.log_p).fill_diagonal_(True).byte().argmax(0)
    # Each gives way to the first that covers it, unless that one gives way itself.
    distinct = (first == torch.arange(len(first), device=first.device)) | (first[first] != first)
    own = len(maxima) - 1 + distinct.cumsum(0)
    maxima = maxima.followed_by(new.select(distinct)).joined(parents[rows], own.where(distinct, own[first]))
    return maxima, own[distinct], rows[distinct]
