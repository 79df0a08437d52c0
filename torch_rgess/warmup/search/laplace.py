"""Laplace fits: a Gaussian at a maximum.

Widths come from how far one can go before the log-density falls by ½, and only the orientation from the Hessian. That
is the Laplace approximation at a smooth maximum, and still sensible on a ridge, a kink, a plateau or a boundary.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...mixtures.linalg import identity, triangular_root
from ...mixtures.mixture import Mixture
from ...symmetry.images import into_domain
from ...targets.density import Density
from .maxima import Maxima
from .widths import resized

FIRST_GUESS = 0.01  # of the start's scale: from the short side, so as not to step over a valley into the next maximum
FIRST_RANGE, LATER_RANGE = (1e-8, 1e6), (1 / 256, 16.0)  # of a width, as multiples of the guess at it
LEVEL = 0.2  # sds from its Gaussian's centre, within which a point is a true maximum
STEP = 0.1  # of a width, over which the curvature is taken


class Fits(NamedTuple):
    x: Tensor  # [n, dim]
    log_p: Tensor
    axes: Tensor  # [n, dim, dim] the widths, as columns. The flattest by the Hessian come first
    level: Tensor  # see Maxima

    def only(self, rows: Tensor) -> "Fits":
        return Fits(*(field.index_select(0, rows) for field in self))

    def plus(self, other: "Fits") -> "Fits":
        return Fits(*map(torch.cat, zip(self, other, strict=True)))

    def as_maxima(self, density: Density, traced: bool = False) -> Maxima:
        mixture = Mixture.from_fields(torch.full_like(self.log_p, 1 / len(self.x)), self.x, triangular_root(self.axes))
        none, domain = torch.zeros_like(self.log_p, dtype=torch.long), density.coordinates.domain
        return Maxima(
            mixture if domain is None else into_domain(mixture, domain),
            self.log_p,
            self.level,
            torch.full_like(self.level, traced),
            torch.arange(len(none), device=none.device),
            none,
            none,
            none,
            density.target.space.period,
            domain,
        )


def laplace_fits(density: Density, x: Tensor, log_p: Tensor, scale: Tensor) -> Fits:
    """Fit a Gaussian at each of ``[n, dim]`` points, and move to its centre if that is higher, as predicted."""
    axes = first_axes(density, x, log_p, scale)
    for _ in range(2):  # the second pass is well conditioned, whatever the first met
        axes, rise, newton = quadratic(density, x, log_p, axes)
        # A gain far over the predicted rise²/2 is a narrower mode's. With these widths it would outweigh all the rest.
        gain = (higher := density.explore(newton)) - log_p
        moves = (gain > 0) & (gain < rise.square() + 1)
        x, log_p = torch.where(moves[:, None], newton, x), higher.where(moves, log_p)
    return Fits(x, log_p, axes, rise < LEVEL)


def first_axes(density: Density, x: Tensor, log_p: Tensor, scale: Tensor) -> Tensor:
    """``[n, dim, dim]``: the widths along the coordinates."""
    return resized(density, x, log_p, (FIRST_GUESS * scale).diag().expand(len(x), -1, -1), FIRST_RANGE)


def quadratic(density: Density, x: Tensor, log_p: Tensor, axes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussian that fits at each of ``x``: better ``axes``, the sds from ``x`` to its centre, and that centre."""
    axes, gradient = _oriented(density, x, log_p, axes)
    axes = resized(density, x, log_p, axes, LATER_RANGE)
    rise = axes.mT @ gradient[..., None]  # the gradient, for each sd
    return axes, rise.norm(dim=(1, 2)), x + (axes @ rise)[..., 0].nan_to_num(0.0, 0.0, 0.0)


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
