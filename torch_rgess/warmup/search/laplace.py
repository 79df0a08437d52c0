"""From the ends of climbs to one Gaussian for each distinct summit.

Widths come from how far one can go before the log-density falls by ½, and only the orientation from the Hessian.
That is the Laplace approximation at a smooth peak, and still sensible on a ridge, a kink, a plateau or a boundary.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...mixtures.linalg import identity, triangular_root
from ...mixtures.mixture import Mixture, concatenate
from ...support.randomness import uniform
from ...targets.density import Density
from .climbs import Summits, gradient

RUNG = 4.0  # the ratio between the distances tried
FIRST_RUNGS, LATER_RUNGS = (-16, 8), (-4, 3)  # 1e-10 to 1e4 of the start's scale; then around the last estimate


class Peaks(NamedTuple):
    mixture: Mixture  # with equal weights
    log_p: Tensor  # [K] at the means
    level: Tensor  # [K] a true summit, as opposed to a place on a slope or a ridge where a climb gave up

    @property
    def log_mass(self) -> Tensor:
        """``[K]``, up to a constant, if each peak were its Gaussian."""
        return self.log_p + self.mixture.factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def unresolved(self, dtype: torch.dtype) -> Tensor:
        """``[K]``: peaks that are only some rounding steps wide, with the other coordinates held.

        At the tip of a hierarchical model's funnel, rounding makes an effect equal its mean exactly. The density then
        grows without limit over a cell that does not shrink, and this artefact would outweigh the whole posterior.
        """
        steps = torch.finfo(dtype).eps * self.mixture.means.abs() * self.mixture.whiteners.norm(dim=1)
        return (steps > 1 / 32).any(1)

    def select(self, which: Tensor) -> "Peaks":
        return Peaks(self.mixture.select(which), self.log_p[which], self.level[which])


def owners(peaks: Peaks, x: Tensor, log_p: Tensor) -> Tensor:
    """``[n]``: the peak that explains each point, by its place and its height, or -1."""
    distances = peaks.mixture.distances(x)
    surprise = (peaks.log_p[:, None] - distances / 2 - log_p).abs()
    on_slope = (surprise < 0.5 + 0.15 * distances) & (distances < 2 * x.shape[1] + 6)
    nearest = distances.masked_fill(~(on_slope | (distances < 1)), torch.inf).min(0)
    return torch.where(nearest.values.isfinite() & log_p.isfinite(), nearest.indices, -1)


def find_peaks(
    density: Density, summits: Summits, known: Peaks | None, scale: Tensor, limit: int, generator: Generator
) -> Peaks | None:
    """``known``, followed by a peak for each of ``summits`` that none explains, up to ``limit`` in all."""
    x, log_p, arrived = summits
    dim = x.shape[1]
    # The measure is a typical summit: the very highest may be a spike with no mass, such as a funnel's tip.
    best = float(log_p[log_p.isfinite()].quantile(0.75)) if log_p.isfinite().any() else -math.inf
    best = best if known is None else max(best, float(known.log_p[known.log_mass.argmax()]))
    # A summit can make up for being low by being wide: here by a factor of e⁶ = 400 on each axis.
    waiting = (
        log_p.isfinite() & (log_p > best - torch.where(arrived, 20 + 6 * dim, 10 + dim)) & (x.abs().amax(1) < 1e30)
    )
    for doubling in range(10):
        if known is not None:
            waiting &= owners(known, x, log_p) < 0
        # Slight peaks are kept, since they explain later climbs, but must not crowd out those that hold mass.
        masses = log_p[:0] if known is None else known.log_mass.softmax(0)
        room = min(limit - int((masses > 1e-4).sum()), 3 * limit - len(masses))
        if not waiting.any() or room <= 0:
            break
        # The highest, then others at random: the many climbs that share a summit all leave the queue with one of them.
        keys = (uniform((len(x),), x, generator) + arrived).masked_fill(~waiting, -1)
        keys[log_p.masked_fill(~waiting, -torch.inf).argmax()] = 3
        chosen = keys.topk(min(2**doubling, room, int(waiting.sum()))).indices
        waiting[chosen] = False
        known = _with_new(known, _fit(density, x[chosen], log_p[chosen], scale))
    return known


def _with_new(known: Peaks | None, new: Peaks) -> Peaks | None:
    repeats = (new.mixture.distances(new.mixture.means) < 1).triu(1).any(0)
    keep = (
        ~repeats
        & new.mixture.whiteners.isfinite().flatten(1).all(1)
        & new.mixture.log_prob(new.mixture.means).isfinite()
    )
    if known is not None:
        keep &= owners(known, new.mixture.means, new.log_p) < 0
    if not keep.any():
        return known
    new = new.select(keep)
    if known is None:
        return new
    parts = [known.mixture, new.mixture]
    fields = (torch.cat(pair) for pair in zip(known[1:], new[1:], strict=True))
    return Peaks(concatenate(parts, [len(part) for part in parts]), *fields)


def _fit(density: Density, x: Tensor, log_p: Tensor, scale: Tensor) -> Peaks:
    axes = _resized(density, x, log_p, scale.diag().expand(len(x), -1, -1), FIRST_RUNGS)
    # The second pass is well conditioned, whatever the first met. Without autograd a pass costs 4d² rows.
    for _ in range(2 if density.differentiable or x.shape[1] <= 32 else 1):
        axes, slope = _oriented(density, x, axes)
        axes = _resized(density, x, log_p, axes, LATER_RUNGS)
        rise = axes.mT @ slope[..., None]  # the gradient, for each sd
        newton = x + (axes @ rise)[..., 0].nan_to_num(0.0, 0.0, 0.0)
        higher = density.explore(newton)
        x, log_p = torch.where((higher > log_p)[:, None], newton, x), higher.maximum(log_p)
    mixture = Mixture.from_fields(torch.full_like(log_p, 1 / len(x)), x, triangular_root(axes))
    return Peaks(mixture, log_p, rise.norm(dim=(1, 2)) < 0.2)


def _oriented(density: Density, x: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian's principal axes, from gradients a tenth of each present axis away, and the gradient at ``x``."""
    count, dim = x.shape
    points = x[:, None] + 0.1 * torch.cat([axes.mT, -axes.mT], 1)
    local = axes.norm(dim=2)[:, None].expand_as(points)
    values, slopes = gradient(density, points.flatten(0, 1), local.flatten(0, 1))
    up, down = slopes.masked_fill(~values.isfinite()[:, None], torch.nan).view(count, 2, dim, dim).unbind(1)
    hessian = (down - up) @ axes / 0.2
    hessian = (hessian + hessian.mT) / 2
    curvatures, turn = torch.linalg.eigh(torch.where(hessian.isfinite(), hessian, identity(x)))
    # A flat direction, such as along a ring, keeps a finite length for the rungs to correct.
    widths = curvatures.abs().clamp(1e-5, 1e5).rsqrt()
    return axes @ turn * widths[:, None], ((up + down) / 2).nanmean(1)


def _resized(density: Density, x: Tensor, log_p: Tensor, axes: Tensor, rungs: tuple[int, int]) -> Tensor:
    """Stretch each column of ``axes``, ``[n, dim, dim]``, to where the log-density has first fallen by ½."""
    lengths = RUNG ** torch.arange(*rungs, dtype=x.dtype, device=x.device)
    signed = torch.stack([lengths, -lengths])
    falls = []
    for centres, columns in zip(x.split(step := max(2**15 // x.shape[1] ** 2, 1)), axes.mT.split(step), strict=True):
        points = centres[:, None, None, None] + columns[:, :, None, None] * signed[..., None]
        falls.append(density.explore(points.flatten(0, 3)).view(points.shape[:4]))
    sides = log_p[:, None, None, None] - torch.cat(falls)  # [n, axis, side, rung]
    # The mean of both sides cancels any slope. At a hard boundary, the side that is inside speaks alone.
    fall = torch.where(sides.isfinite().all(2), sides.mean(2), sides.amin(2))
    passed = (fall < 0.5).cumprod(2).sum(2, keepdim=True)
    below, above = (passed - 1).clamp_min(0), passed.clamp_max(len(lengths) - 1)
    low, high = (fall.gather(2, rung).clamp(1e-3, 1e3).log() for rung in (below, above))
    # Linear between the rungs in log-log, which is exact for a Gaussian.
    between = ((math.log(0.5) - low) / (high - low)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
    return axes * (lengths[below] * RUNG**between).mT
