"""Fitting a bending by sparse polynomial regression. It needs no gradient.

A shear keeps volume, so what it adds to a Gaussian's log-likelihood is the fall in the log sd of its coordinate, given
the others. Coordinates are taken from the last generation to the first, and each leaves the regression once it is
fitted.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...mixtures.linalg import identity
from ...transforms.bending import Bending
from .ridge_axes import ridge_axes

HIGHEST_POWER, MOST_TERMS = 4, 4  # of a parent; and that are curved, for one child
MOST_WORK = 400  # terms times generations
MOST_DIM, MOST_PRODUCTS, ROWS_EACH = 256, 40, 4  # dimensions for any term, and for products; and draws for a dimension
LEAST_GAIN, CHANCE = 0.03, 25.0  # in the log-likelihood of a draw, for a term; and what all draws give one by chance
MARGIN = 2.0  # of the draws' range, by which the polynomials hold beyond it
TURNED_GAIN = 0.3  # that other axes must add
RIDGE = 1e-14


class Monomials(NamedTuple):
    parents: Tensor  # [M, 2]
    powers: Tensor  # [M, 2] the first ``dim`` are the coordinates themselves


class Sums(NamedTuple):
    """Over each half of the draws."""

    squares: Tensor  # [2, M] of the monomials
    cross: Tensor  # [2, used, M] their products with those in the regression
    used: Tensor


def fit_bending(z: Tensor) -> Bending | None:
    """From ``[n, dim]`` draws, chain after chain. None if no coordinate follows a curve in the others."""
    bending, axes = _along_coordinates(z), ridge_axes(z)
    if axes is None or (turned := _along_coordinates(z @ axes)) is None:
        return bending
    turned = replace(
        turned, coefficients=turned.coefficients @ torch.linalg.inv_ex(axes).inverse, parents=axes @ turned.parents
    )
    volumes = [
        torch.linalg.qr(y - y.mean(0), mode="r").R.diagonal().abs().log().sum()
        for y in (turned.inverse(z), z if bending is None else bending.inverse(z))
    ]
    return turned if volumes[0] < volumes[1] - TURNED_GAIN else bending


def _along_coordinates(z: Tensor) -> Bending | None:
    count, dim = z.shape
    if not 1 < dim <= min(MOST_DIM, count // ROWS_EACH):
        return None
    scale, centre = torch.std_mean(z, 0)
    t, monomials = ((z - centre) / scale).nan_to_num(0.0), _monomials(dim, z.device)
    first, second = monomials.parents[HIGHEST_POWER * dim :].T
    columns = torch.cat([*(t**power for power in range(1, HIGHEST_POWER + 1)), t[:, first] * t[:, second]], 1)
    # Far draws get less weight, or a funnel's few widest would be all of the regression, and fit any curve.
    sizes = (t - t.quantile(0.5, 0)).square().sum(1, keepdim=True)
    halves, weights = (
        each[: count // 2 * 2].unflatten(0, (2, -1)) for each in (columns, 1 / (sizes + sizes.quantile(0.5)))
    )
    halves = (halves - weights.mT @ halves / weights.sum(1, keepdim=True)) * weights.sqrt()
    least = LEAST_GAIN + CHANCE / count
    sums = Sums(halves.square().sum(1), halves[..., :dim].mT @ halves, torch.arange(dim, device=z.device))
    shears: list[tuple[int, Tensor, Tensor]] = []
    generations = [0] * dim  # of each coordinate's descendants
    while len(left := sums.used) > 1 and max(generations) * sum(len(each[1]) for each in shears) < MOST_WORK:
        best, term = _gains(sums, left, slice(len(left)), monomials).max(1)
        if not best.max() > least:
            break
        leaves = best * ~torch.isin(left, monomials.parents[term[best > best.max() / 4]])
        place = int((leaves if leaves.max() > least else best).argmax())
        shears.append((int(left[place]), *_shear(halves, sums, place, least, monomials)))
        for parent in monomials.parents[shears[-1][1]].flatten().tolist():
            generations[parent] = max(generations[parent], generations[shears[-1][0]] + 1)
        sums = Sums(sums.squares, sums.cross[:, left != left[place]], left[left != left[place]])
    if not shears:
        return None

    terms = torch.cat([each[1] for each in shears])
    parents, powers = (field[terms].T.flatten() for field in monomials)
    low, high = t.aminmax(dim=0)
    frames = torch.stack([centre, scale, low - MARGIN * (high - low), high + MARGIN * (high - low)])[:, parents]
    axes = scale.diag()
    coefficients = torch.cat([values[:, None] * axes[child] for child, _, values in shears])
    return Bending(identity(z)[:, parents], powers.to(z), frames, coefficients, max(generations))


def _monomials(dim: int, device: torch.device) -> Monomials:
    own = torch.arange(dim, device=device).repeat(HIGHEST_POWER)
    powers = torch.arange(1, HIGHEST_POWER + 1, device=device).repeat_interleave(dim)
    pairs = torch.triu_indices(dim, dim, 1 if dim <= MOST_PRODUCTS else dim, device=device).T
    return Monomials(
        torch.cat([torch.stack([own, own], 1), pairs]),
        torch.cat([torch.stack([powers, 0 * powers], 1), torch.ones_like(pairs)]),
    )


def _precision(gram: Tensor) -> Tensor:
    return torch.linalg.inv_ex(gram + RIDGE * gram.diagonal(dim1=-2, dim2=-1).diag_embed()).inverse


def _gains(sums: Sums, left: Tensor, places: slice, monomials: Monomials) -> Tensor:
    """``[places, M]``: what each monomial adds to the regression of ``left[places]`` on the others that are used.

    It is the lesser of the two halves' gains, and none if their signs differ: in a heavy tail one draw fits any curve.
    """
    precision = _precision(sums.cross[..., sums.used])
    slopes = precision @ sums.cross
    unexplained = (sums.squares - (slopes * sums.cross).sum(1)).maximum(100 * RIDGE * sums.squares)
    slopes, own = slopes[:, places], precision.diagonal(dim1=1, dim2=2)[:, places, None]
    gains = (slopes.square() / unexplained[:, None] / own).amin(0).log1p() / 2
    allowed = torch.isin(monomials.parents, left).all(1).index_fill(0, sums.used, False) & (slopes.prod(0) > 0)
    first, second = (parents != left[places, None] for parents in monomials.parents.T)
    return gains.where(allowed & first & second, 0.0).nan_to_num(0.0, 0.0)


def _shear(halves: Tensor, sums: Sums, place: int, least: float, monomials: Monomials) -> tuple[Tensor, Tensor]:
    """The terms and coefficients of coordinate ``sums.used[place]``, by forward selection and backward elimination."""
    left = sums.used
    for count in range(MOST_TERMS):
        gain, term = _gains(sums, left, slice(place, place + 1), monomials)[0].max(0, keepdim=True)
        if count and gain <= least:
            break
        sums = Sums(
            sums.squares, torch.cat([sums.cross, halves[..., term].mT @ halves], 1), torch.cat([sums.used, term])
        )
    gram, kept = sums.cross.sum(0)[:, sums.used], torch.arange(len(sums.used), device=left.device)
    kept = torch.cat([kept[place : place + 1], kept[kept != place]])
    # Linear terms that count must stay, or their parents' own shears would bend this coordinate again.
    for _ in range(len(kept)):
        precision = _precision(gram[kept][:, kept])
        explained = precision[0].square() / (precision[0, 0] * precision.diagonal())
        explained = explained.nan_to_num(1.0).masked_fill((kept == place) | (kept == len(left)), 1.0)
        if not (idle := int((explained < 2 * (least - LEAST_GAIN)).sum())):
            break
        kept = kept[explained.argsort()[max(idle // 3, 1) :].sort().values]
    return sums.used[kept[1:]], -precision[0, 1:] / precision[0, 0]
