"""Starts at the images of known maxima under exchanges of two parts of a model, such as two peaks of a curve.

Unequal bounds or priors make such a symmetry inexact, so that no fundamental domain can stand for the copies. The
likelihood is still the same there, and so the exchanges are made on the user's coordinates.
"""

import torch
from torch import Generator, Tensor

from ...support.randomness import log_uniform, uniform
from .optimisation import unconverged_fall
from .proposals import RoundInputs, Starts

WORK = 2**26  # elements for one round's candidates
DRAWN, LEAST = 4096, 256  # exchanges that are drawn; and the distinct ones that are evaluated, however costly
PARENTS = 4  # that are offered to each exchange, since the bounds may exclude the image of some
EVENING = 2  # parents are picked by this root of their mass
HOLDING = 16  # exchanges that almost hold, which are then applied to as many more maxima
STEP = 0.01  # of an axis, for the differences that carry a parent's shape along


def exchanged_starts(inputs: RoundInputs, count: int) -> Starts:
    """Up to ``count`` images that are about as high as their parents, and that no settled maximum explains."""
    maxima, generator, like = inputs.maxima, inputs.generator, inputs.maxima.log_p
    points = _points(inputs, maxima.mixture.means)
    picker = maxima.mixture.reweighted((maxima.log_mass / EVENING).softmax(0))
    orders = _likeliest(_exchanges(min(DRAWN, 4 * points.shape[1] ** 4), points.shape[1], like, generator))
    if not len(orders := orders[: max(inputs.rows_for(WORK), LEAST)]):
        return _none(inputs)
    parents = picker.pick(PARENTS * len(orders), generator).view(PARENTS, -1)
    parents[0] = maxima.log_mass.argmax()
    z = _images(inputs, points[parents], orders)
    first, columns = z.isfinite().all(2).byte().argmax(0), torch.arange(len(orders), device=like.device)
    if not len(rows := _holding(inputs, z[first, columns], parents[first, columns])[0]):
        return _none(inputs)

    orders, parents = orders[rows[:HOLDING]], parents[first, columns][rows[:HOLDING]]
    parents = torch.cat([parents, picker.pick(HOLDING * len(orders), generator)])
    pairs = torch.cat([parents[:, None], orders.repeat(HOLDING + 1, 1)], 1).unique(dim=0)
    z = _images(inputs, points[pairs[:, 0]], pairs[:, 1:])
    rows, log_p = _holding(inputs, z, pairs[:, 0])
    owner = maxima.owners(z[rows], log_p)
    same = (owner >= 0) & (maxima.ridge[owner] == maxima.ridge[pairs[rows, 0]])
    if not len(rows := rows[~same & ~torch.isin(owner, inputs.settled)][:count]):
        return _none(inputs)
    parents, orders = pairs[rows, 0], pairs[rows, 1:]
    return Starts(z[rows], _axes(inputs, z[rows], parents, orders), parents)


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
    """
    parts = log_uniform(2, size + 1, (rows, 1), like, generator).long().clamp_min(2)
    u = uniform((8, rows, 1), like, generator)
    one = (u[0] * parts).long()
    other = (one + 1 + (u[1] * (parts - 1)).long()) % parts
    fields = 1 + (u[2].sqrt() * (size // parts)).long()  # parts tend to take up most of the coordinates
    spare = size - parts * fields
    begin = (u[3] * (spare + 1)).long()
    early = torch.where(u[4] < 0.5, fields, (2 * (u[4] - 0.5) * fields).long())  # the fields of the first block
    later = begin + parts * early + (u[5] * (spare - begin + 1)).long()
    axis = order = torch.arange(size, device=like.device)
    for start, width, by_part in ((begin, early, u[6] < 0.5), (later, fields - early, u[7] < 0.5)):
        place = axis - start
        part = torch.where(by_part, place // width.clamp_min(1), place % parts)
        inside = (place >= 0) & (place < parts * width) & (spare >= 0)
        shift = (other - one) * torch.where(by_part, width, 1)
        order = order + inside * shift * ((part == one).long() - (part == other).long())
    return order
