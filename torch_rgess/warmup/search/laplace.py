"""Laplace fits: from the ends of optimisations to one Gaussian for each distinct maximum.

Widths come from how far one can go before the log-density falls by ½, and only the orientation from the Hessian. That
is the Laplace approximation at a smooth maximum, and still sensible on a ridge, a kink, a plateau or a boundary.
"""

import math

import torch
from torch import Generator, Tensor

from ...mixtures.linalg import identity, triangular_root
from ...mixtures.mixture import Mixture
from ...support.randomness import uniform
from ...symmetry.images import into_domain
from ...targets.density import Density
from ..budget import Budget
from .maxima import Maxima
from .optimisation import Endpoints, largest_fall, unconverged_fall
from .widths import resized

FIRST_GUESS = 0.01  # of the start's scale: from the short side, so as not to step over a valley into the next maximum
FIRST_RANGE, LATER_RANGE = (1e-8, 1e6), (1 / 256, 16.0)  # of a width, as multiples of the guess at it
LEVEL = 0.2  # sds from its Gaussian's centre, within which a point is a true maximum
STEP = 0.1  # of a width, over which the curvature is taken
FIRST_BATCH = 8  # on a GPU, where fitting one maximum several times costs less than another pass
BATCH_ELEMENTS = 2**22  # of the [maxima, dim, dim] matrices that are fitted at once


def find_maxima(
    density: Density, ends: Endpoints, known: Maxima | None, scale: Tensor, generator: Generator
) -> Maxima | None:
    """Add to ``known`` a fit for each of ``ends`` that none explains, and that is high enough to matter."""
    x, log_p, arrived = ends[:3]
    dim = x.shape[1]
    # The measure is a typical maximum: the very highest may be a spike with no mass, such as a funnel's tip.
    best = float(log_p[log_p.isfinite()].quantile(0.75)) if log_p.isfinite().any() else -math.inf
    best = best if known is None else float(known.log_p[known.log_mass.argmax()])
    waiting = (
        log_p.isfinite()
        & (log_p > best - torch.where(arrived, largest_fall(dim), unconverged_fall(dim)))
        & (x.abs().amax(1) < 1e30)
    )
    batch = FIRST_BATCH if density.graphs.enabled else 1
    for _ in range(len(x)):  # each pass takes at least one from the queue
        if known is not None:
            waiting &= known.owners(x, log_p) < 0
        if not waiting.any():
            break
        # The highest, then others at random: the many optimisations of one maximum leave the queue together.
        keys = (uniform((len(x),), x, generator) + arrived).masked_fill(~waiting, -1)
        keys.index_fill_(0, log_p.masked_fill(~waiting, -torch.inf).argmax(0, keepdim=True), 3)
        chosen = keys.topk(min(batch, int(waiting.sum()))).indices
        waiting.index_fill_(0, chosen, False)
        known = with_new(known, laplace_fits(density, x[chosen], log_p[chosen], scale))
        batch = min(2 * batch, max(BATCH_ELEMENTS // dim**2, 1))
    return known


def with_new(known: Maxima | None, new: Maxima) -> Maxima | None:
    """Add those ``new`` fits that are finite, and distinct from each other and from the ``known``."""
    close = new.distances(new.mixture.means) < 1
    keep = (
        ~(close & close.T).triu(1).any(0) & new.mixture.whiteners.isfinite().flatten(1).all(1) & new.log_mass.isfinite()
    )
    if known is not None:
        keep &= known.owners(new.mixture.means, new.log_p) < 0
    if not keep.any():
        return known
    return new.select(keep) if known is None else known.followed_by(new.select(keep))


def laplace_fits(density: Density, x: Tensor, log_p: Tensor, scale: Tensor) -> Maxima:
    """Fit a Gaussian at each of ``[n, dim]`` points, and move to its centre where that is higher."""
    axes = first_axes(density, x, log_p, scale)
    for _ in range(2):  # the second pass is well conditioned, whatever the first met
        axes, rise, newton = quadratic(density, x, log_p, axes)
        higher = density.explore(newton)
        x, log_p = torch.where((higher > log_p)[:, None], newton, x), higher.maximum(log_p)
    return as_maxima(density, x, log_p, axes, level=rise < LEVEL)


def as_maxima(density: Density, x: Tensor, log_p: Tensor, axes: Tensor, level: Tensor) -> Maxima:
    mixture = Mixture.from_fields(torch.full_like(log_p, 1 / len(x)), x, triangular_root(axes))
    none, domain = torch.zeros_like(log_p, dtype=torch.long), density.coordinates.domain
    return Maxima(
        mixture if domain is None else into_domain(mixture, domain),
        log_p,
        level,
        none,
        none,
        none,
        density.target.space.period,
        domain,
    )


def first_axes(density: Density, x: Tensor, log_p: Tensor, scale: Tensor) -> Tensor:
    """``[n, dim, dim]``: the widths along the coordinates."""
    return resized(density, x, log_p, (FIRST_GUESS * scale).diag().expand(len(x), -1, -1), FIRST_RANGE)


def quadratic(density: Density, x: Tensor, log_p: Tensor, axes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussian that fits at each of ``x``: better ``axes``, the sds from ``x`` to its centre, and that centre."""
    axes, gradient = _oriented(density, x, log_p, axes)
    axes = resized(density, x, log_p, axes, LATER_RANGE)
    rise = axes.mT @ gradient[..., None]  # the gradient, for each sd
    return axes, rise.norm(dim=(1, 2)), x + (axes @ rise)[..., 0].nan_to_num(0.0, 0.0, 0.0)


def fits_within(budget: Budget, work: int) -> int:
    """How many maxima can be fitted for about ``work`` elements; one at least."""
    rows = 20 * budget.dim if budget.differentiable else 2 * budget.dim * (budget.dim + 10)
    return max(round(work * budget.exploration / (rows * budget.row_work)), 1)


def _oriented(density: Density, x: Tensor, log_p: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian's principal axes, and the gradient at ``x``."""
    hessian, gradient = (
        _by_gradients(density, x, axes) if density.differentiable else _by_values(density, x, log_p, axes)
    )
    curvatures, turn = torch.linalg.eigh(torch.where(hessian.isfinite(), hessian, identity(x)))
    # A flat direction, such as along a ring, keeps a finite length for the resizing to correct.
    widths = curvatures.abs().clamp(1e-5, 1e5).rsqrt()
    return axes @ turn * widths[:, None], gradient


def _by_gradients(density: Density, x: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian along ``axes``, from gradients a step away on each."""
    count, dim = x.shape
    points = x[:, None] + STEP * torch.cat([axes.mT, -axes.mT], 1)
    values, gradients = density.with_gradient(points.flatten(0, 1))
    up, down = gradients.masked_fill(~values.isfinite()[:, None], torch.nan).view(count, 2, dim, dim).unbind(1)
    hessian = (down - up) @ axes / (2 * STEP)
    return (hessian + hessian.mT) / 2, ((up + down) / 2).nanmean(1)


def _by_values(density: Density, x: Tensor, log_p: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian along ``axes`` from d(d + 1) values: both ways along each aᵢ and aᵢ + aⱼ."""
    count, dim = x.shape
    first, second = torch.triu_indices(dim, dim, 1, device=x.device)
    ways = STEP * torch.cat([axes.mT, axes.mT[:, first] + axes.mT[:, second]], 1)
    values = density.explore((x[:, None] + torch.cat([ways, -ways], 1)).flatten(0, 1)).view(count, 2, -1)
    bends = (2 * log_p[:, None] - values.sum(1)) / STEP**2
    hessian = torch.diag_embed(bends[:, :dim])
    hessian[:, first, second] = hessian[:, second, first] = (bends[:, dim:] - bends[:, first] - bends[:, second]) / 2
    up, down = (values[..., :dim] - log_p[:, None, None]).unbind(1)
    rise = torch.stack([up, -down]).nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(0) / STEP
    return hessian, torch.linalg.solve_ex(axes.mT, rise)[0]
