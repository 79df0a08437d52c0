"""Checks of the target where the chains have settled. The starts are too far out to show these faults."""

import math

import torch
from torch import Tensor

from ..support.randomness import uniform
from ..targets.vetting import check_steady
from ..warmup.context import Context
from ..warmup.stage import Population
from ..warmup.symmetry.confining import is_uneven
from ..warmup.symmetry.trial import UNEVEN

CHAINS = 32
# A flat log-density is right for a uniform target, whose level is 0 or minus the log of its volume. On z, that comes to
# about -2 for each coordinate. A floor is lower by far: -999, -1e10, or the log of 1e-300.
FLOOR, FLOOR_EACH = -100.0, -5.0
WALLED = 0.005  # the share of the chains that may lie within one unit of a place that cannot be computed
ROUND = 1e-4  # how near a large log-density must be to a power of ten for that to be no accident


def audited(context: Context, population: Population) -> Population:
    rows = slice(None, None, max(len(population.x) // CHAINS, 1))
    z, log_p = population.x[rows], population.log_p[rows]
    check_steady(context.density, z[::4], context.density(z[::4]))
    population = population.doubting(*_rounding(context, z, log_p), *_walled(context, population.x))
    if population.cell is not None and is_uneven(context, population.x, population.log_p):
        population = population.doubting(UNEVEN)
    level = float(context.group.mean(log_p))
    if not level < FLOOR + FLOOR_EACH * context.dim:
        return population
    context.density.budget.charge(len(z))
    (terms,) = context.group.join(context.density.target.terms(z))
    usual = terms.sort(0).values[len(terms) // 2]
    flat = ((terms == usual).sum(0) > max(len(terms) / 2, 1)) & (usual < FLOOR)
    advice = "Return -inf for an invalid point, and give init or bounds near valid ones."
    if flat.any() and len(z.unique(dim=0)) > 1:
        return population.doubting(
            f"The log-density is flat at {float(usual[flat][0]):.6g} where the chains are. That looks like a floor for "
            f"invalid points, with no valid one found. {advice}"
        )
    if -1e300 < level < -1e6 and abs(level / (power := -(10.0 ** round(math.log10(-level)))) - 1) < ROUND:
        return population.cautioning(
            f"The log-density is close to {power:g} where the chains are. If that is a floor for invalid points, no "
            f"valid one was found and these are draws from the prior. {advice}"
        )
    return population


def _walled(context: Context, z: Tensor) -> list[str]:
    """A doubt if there is mass beside a fence, or beside the place where a bounded coordinate overflows."""
    density, target = context.density, context.density.target
    # e^±widest is the range of the dtype, and a fifth power overflows a fifth of the way there.
    widest = math.log(torch.finfo(target.dtype).max)
    size = z.abs() * (
        target.reach.isfinite() if target.period is None else target.reach.isfinite() & target.period.isinf()
    )
    near, far = size > 0.9 * widest, size > widest / 5
    if len(rows := far.any(1).nonzero()[:, 0]):
        further = density(z[rows] + z[rows].sign() * far[rows])
        near[rows] |= far[rows] & (further.isnan() | further.isposinf())[:, None]
    if target.fence is not None:
        near |= (z[:, None] - target.fence).abs().amin(1) < 1
    if context.group.mean(near.any(1)) < WALLED:
        return []
    (counts,) = context.group.sum(near.sum(0))
    name = [label for site in target.free_sites for label in site.labels()][int(counts.argmax())]
    return [
        f"The chains reach values of {name} beyond which {target.dtype} cannot compute the log-density, so the mass "
        "out there is lost. The target may be improper. Tighten that prior, reparameterise, or use float64."
    ]


def _rounding(context: Context, z: Tensor, log_p: Tensor) -> list[str]:
    """A doubt if one rounding step in each coordinate changes the density much, at some of the chains."""
    dtype = context.density.target.dtype
    signs = (uniform(z.shape, z, context.generator) - 0.5).sign()
    change = context.density.explore(z * (1 + torch.finfo(dtype).eps * signs)) - log_p
    if context.group.mean(change.abs() > 1) < 0.1:
        return []
    return [
        f"{dtype} is too coarse where the chains are: the density changes severalfold from one representable point "
        "to the next. Use float64, centre the parameters, or reparameterise a funnel."
    ]
