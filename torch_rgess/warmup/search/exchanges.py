"""Starts at the images of known maxima under exchanges of two parts of a model, such as two peaks of a curve.

Unequal bounds or priors make such a symmetry inexact, so that no fundamental domain can stand for the copies. The
likelihood is still the same there, and so the exchanges are made on the user's coordinates.
"""

import torch
from torch import Generator, Tensor

from ...support.randomness import log_uniform, uniform
from .laplace import Fits
from .maxima import Maxima
from .missing_mass import TOLERATED
from .optimisation import unconverged_fall
from .proposals import SLIGHT, RoundInputs, Starts
from .ridges import appended

WORK = 2**26  # elements for one round's candidates
DRAWN, LEAST = 4096, 256  # exchanges that are drawn; and the distinct ones that are evaluated, however costly
PARENTS = 4  # that are offered to each exchange, since the bounds may exclude the image of some
EVENING = 2  # parents are picked by this root of their mass
HOLDING = 16  # exchanges that almost hold, which are then applied to as many more maxima
PARTIAL = 0.3  # the share of the exchanges that allow for many other parameters, before the parts or after them
STEP = 0.01  # of an axis, for the differences that carry a parent's shape along


def exchanged_starts(inputs: RoundInputs, count: int) -> Starts:
    """Up to ``count`` images that are about as high as their parents, and that no settled maximum explains."""
    maxima, points = inputs.maxima, _points(inputs, inputs.maxima.mixture.means)
    orders, parents = _near_symmetries(inputs, points)
    if not len(orders):
        return _none(inputs)
    parents = torch.cat([parents, _picked(inputs, HOLDING * len(orders))])
    pairs = torch.cat([parents[:, None], orders.repeat(HOLDING + 1, 1)], 1).unique(dim=0)
    z = _images(inputs, points[pairs[:, 0]], pairs[:, 1:])
    rows, log_p = _holding(inputs, z, pairs[:, 0])
    owner = maxima.owners(z[rows], log_p)
    same = (owner >= 0) & (maxima.ridge[owner] == maxima.ridge[pairs[rows, 0]])
    wanted = ~same & ~torch.isin(owner, inputs.settled)
    # A new place comes before one that would only be found again.
    if not len(rows := rows[wanted][(owner[wanted] >= 0).argsort(stable=True)][:count]):
        return _none(inputs)
    parents, orders = pairs[rows, 0], pairs[rows, 1:]
    return Starts(z[rows], _axes(inputs, z[rows], parents, orders), parents)


def with_exchanged_ridges(inputs: RoundInputs) -> Maxima:
    """Add the images of the ridges' Gaussians that nothing covers.

    A ridge is lost at a sharp turn in one copy and followed round it in another, and an optimisation from there would
    only climb back to what is known. If images with mass find no room, the ridges are ``unfinished``.
    """
    maxima = inputs.maxima
    parents = (maxima.traced & (maxima.shares > SLIGHT)).nonzero()[:, 0]
    if maxima.unfinished or not len(parents):
        return maxima
    points = _points(inputs, maxima.mixture.means)
    if not len(orders := _near_symmetries(inputs, points)[0]):
        return maxima
    parents, orders = parents.repeat_interleave(len(orders)), orders.repeat(len(parents), 1)
    z = _images(inputs, points[parents], orders)
    lacking = maxima.owners(z.nan_to_num(0.0, 0.0, 0.0), maxima.log_p[parents]) < 0  # the others need no evaluation
    z, parents, orders = z[lacking], parents[lacking], orders[lacking]
    rows, log_p = _holding(inputs, z, parents)
    if not len(rows):
        return maxima
    new = (maxima.owners(z[rows], log_p) < 0).nonzero()[:, 0]
    new = new[maxima.log_mass[parents[rows[new]]].argsort(descending=True, stable=True)]
    new, dropped = new.tensor_split([max(inputs.budget.max_ridge_components - int(maxima.traced.sum()), 0)])
    if maxima.shares[parents[rows[dropped]]].sum() > TOLERATED:
        maxima = maxima.cut_off_at(parents[rows[dropped]])
    if not len(rows := rows[new]):
        return maxima
    axes = _axes(inputs, z[rows], parents[rows], orders[rows])
    fits = Fits(inputs.density.coordinates.into_branch(z[rows]), log_p[new], axes, torch.zeros_like(rows) > 0)
    return appended(maxima, fits.as_maxima(inputs.density, traced=True), parents[rows])[0]


def _near_symmetries(inputs: RoundInputs, points: Tensor) -> tuple[Tensor, Tensor]:
    """The exchanges of the maxima's ``points`` under which an image is about as high, and that maximum for each."""
    maxima, like = inputs.maxima, inputs.maxima.log_p
    orders = _likeliest(_exchanges(min(DRAWN, 4 * points.shape[1] ** 4), points.shape[1], like, inputs.generator))
    if not len(orders := orders[: max(inputs.rows_for(WORK), LEAST)]):
        return orders, maxima.ridge[:0]
    parents = _picked(inputs, PARENTS * len(orders)).view(PARENTS, -1)
    parents[0] = maxima.log_mass.argmax()
    z = _images(inputs, points[parents], orders)
    first, columns = z.isfinite().all(2).byte().argmax(0), torch.arange(len(orders), device=like.device)
    z, parents = z[first, columns], parents[first, columns]
    rows, log_p = _holding(inputs, z, parents)
    if not len(rows):
        return orders[rows], rows
    # One that leaves its maximum where it was holds as a matter of course, and must not take the place of a true one.
    unmoved = maxima.owners(z[rows], log_p) == parents[rows]
    rows = rows[unmoved.argsort(stable=True)[:HOLDING]]
    return orders[rows], parents[rows]


def _picked(inputs: RoundInputs, count: int) -> Tensor:
    maxima = inputs.maxima
    return maxima.mixture.reweighted((maxima.log_mass / EVENING).softmax(0)).pick(count, inputs.generator)


def _none(inputs: RoundInputs) -> Starts:
    mixture = inputs.maxima.mixture
    return Starts(mixture.means[:0], mixture.factors[:0], inputs.maxima.ridge[:0])


def _points(inputs: RoundInputs, z: Tensor) -> Tensor:
    """The user's coordinates, unless there is no way back from them."""
    return inputs.density.target.constrain(z) if inputs.density.target.invertible else z


def _images(inputs: RoundInputs, points: Tensor, orders: Tensor) -> Tensor:
    """The z of ``[..., size]`` points with their entries in those orders; not finite outside the support."""
    x = points.gather(-1, orders.expand_as(points)).flatten(0, -2)
    z = inputs.density.target.unconstrain(x) if inputs.density.target.invertible else x
    return z.to(inputs.maxima.log_p).view(*points.shape[:-1], inputs.budget.dim)


def _holding(inputs: RoundInputs, z: Tensor, parents: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of the images that are not far below their parents, highest first, and their log-densities."""
    rows = z.isfinite().all(1).nonzero()[:, 0]
    log_p = inputs.density.explore(z[rows]) if len(rows) else z.new_zeros(0)
    order = log_p.argsort(descending=True, stable=True)
    order = order[(log_p > inputs.maxima.log_p[parents[rows]] - unconverged_fall(z.shape[1]))[order]]
    return rows[order], log_p[order]


def _axes(inputs: RoundInputs, z: Tensor, parents: Tensor, orders: Tensor) -> Tensor:
    """The parents' shapes at their images ``z``."""
    mixture = inputs.maxima.mixture
    near = mixture.means[parents, None] + STEP * mixture.factors[parents].mT
    near = _points(inputs, near.flatten(0, 1)).unflatten(0, near.shape[:2])
    axes = (_images(inputs, near, orders[:, None]) - z[:, None]).mT / STEP
    return axes.where(axes.isfinite().flatten(1).all(1)[:, None, None], mixture.factors[parents])


def _likeliest(orders: Tensor) -> Tensor:
    """The distinct permutations other than the identity, the most often drawn first."""
    unmoved = torch.arange(orders.shape[1], device=orders.device)
    keys = (orders * (unmoved + 1.0).double().sin()).sum(1)  # far quicker to sort than whole rows
    _, copy_of, counts = keys.unique(return_inverse=True, return_counts=True)
    first = torch.zeros_like(counts).scatter_reduce(0, copy_of, torch.arange(len(keys), device=keys.device), "amax")
    orders = orders[first[counts.argsort(descending=True, stable=True)]]
    return orders[(orders != unmoved).any(1)]


def _exchanges(rows: int, size: int, like: Tensor, generator: Generator) -> Tensor:
    """``[rows, size]`` permutations, each of which exchanges two of some parts that have the same few parameters.

    The parameters lie in one block or in two. A block holds them either part by part or parameter by parameter.
    The blocks take up most of a span, which is all the coordinates or, in some rows, the first or last few.
    """
    u = uniform((10, rows, 1), like, generator)
    span = log_uniform(2, size + 1, (rows, 1), like, generator).long().clamp(2, size).where(u[8] < PARTIAL, size)
    parts = (2 * ((span + 1) / 2) ** u[9]).long().clamp_min(2)
    one = (u[0] * parts).long()
    other = (one + 1 + (u[1] * (parts - 1)).long()) % parts
    fields = 1 + (u[2].sqrt() * (span // parts)).long()
    spare = span - parts * fields
    begin = (u[3] * (spare + 1)).long()
    early = torch.where(u[4] < 0.5, fields, (2 * (u[4] - 0.5) * fields).long())  # the fields of the first block
    later = begin + parts * early + (u[5] * (spare - begin + 1)).long()
    order = torch.arange(size, device=like.device)
    axis = order - (size - span) * (u[8] < PARTIAL / 2)
    for start, width, by_part in ((begin, early, u[6] < 0.5), (later, fields - early, u[7] < 0.5)):
        place = axis - start
        part = torch.where(by_part, place // width.clamp_min(1), place % parts)
        inside = (place >= 0) & (place < parts * width) & (spare >= 0)
        shift = (other - one) * torch.where(by_part, width, 1)
        order = order + inside * shift * ((part == one).long() - (part == other).long())
    return order
