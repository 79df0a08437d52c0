"""Checks of the target where the chains have settled. The starts are too far out to show these faults."""

import math

import torch
from torch import Generator, Tensor

from ..findings import Caution, Doubt, Finding
from ..support.chunks import map_chunks
from ..support.randomness import uniform
from ..support.ranks import Group
from ..support.sums import middle
from ..targets.agreement import check_draws
from ..targets.base import Target
from ..targets.density import Density
from ..warmup.population import Population
from ..warmup.symmetry.confining import is_uneven

CHAINS = 32
# A flat log-density is right for a uniform target, whose level is 0 or minus the log of its volume. On z, that comes to
# about -2 for each coordinate. A floor is lower by far: -999, -1e10, or the log of 1e-300.
FLOOR, FLOOR_EACH = -100.0, -5.0
AT_LIMIT = 0.005  # the share of the chains that may lie within one unit of a place that cannot be computed
NEVER_ROUNDED, LAST = 8.0, 3.0  # units of z: within which no value rounds to a bound; and the last before it does
ROUND = 1e-4  # how near a large log-density must be to a power of ten for that to be no accident


def audited(
    population: Population, draws: Tensor, screened: bool, density: Density, generator: Generator, group: Group
) -> Population:
    """Add what the first kept ``draws``, ``[n, dim]``, show of the target. ``screened``: see ``check_draws``."""
    rows = slice(None, None, max(len(population.x) // CHAINS, 1))
    chains, added = population.coordinates.transform.forward(population.x)
    z, log_p = chains[rows], (population.log_p - added)[rows]
    density, draws = density.untransformed(draws)
    findings = group.decide(lambda: check_draws(density, draws, screened))
    findings += _rounding(z, log_p, density, generator, group)
    findings += _at_limit(chains, density, group) or _piled(draws, density, group)
    symmetric = population.coordinates.domain is not None
    if symmetric and group.total(is_uneven(density, population.x, population.log_p, generator))[0]:
        findings.append(Doubt.ASYMMETRIC())
    return population.noting(*findings, *_floor(z, log_p, density, group))


def _floor(z: Tensor, log_p: Tensor, density: Density, group: Group) -> list[Finding]:
    """A warning if the chains seem to stand on a constant that the user's code returns for invalid points."""
    level = float(group.mean(log_p))
    if not level < FLOOR + FLOOR_EACH * density.dim:
        return []
    density.usage.charge(len(z))
    (terms,) = group.join(map_chunks(density.target.terms, z, rows=density.chunk_rows))
    usual = middle(terms, 0)
    flat = ((terms == usual).sum(0) > max(len(terms) / 2, 1)) & (usual < FLOOR)
    if flat.any() and len(z.unique(dim=0)) > 1:
        return [Doubt.ON_A_FLOOR(level=float(usual[flat][0]))]
    if -1e300 < level < -1e6 and abs(level / (power := -(10.0 ** round(math.log10(-level)))) - 1) < ROUND:
        return [Caution.NEAR_A_FLOOR(level=power)]
    return []


def _at_limit(z: Tensor, density: Density, group: Group) -> list[Finding]:
    """A doubt if there is mass beside a safe limit, or beside the place where a bounded coordinate overflows."""
    target = density.target
    # e^±widest is the range of the dtype, and a fifth power overflows a fifth of the way there.
    widest = math.log(torch.finfo(target.dtype).max)
    size = z.abs() * _bounded(target)
    near, far = size > 0.9 * widest, size > widest / 5
    if len(rows := far.any(1).nonzero()[:, 0]):
        further = density(z[rows] + z[rows].sign() * far[rows])
        near[rows] |= far[rows] & (further.isnan() | further.isposinf())[:, None]
    if target.safe_limits is not None:
        near |= (z[:, None] - target.safe_limits).abs().amin(1) < 1
    if group.mean(near.any(1)) < AT_LIMIT:
        return []
    (counts,) = group.sum(near.sum(0))
    return [Doubt.AT_A_LIMIT(name=target.space.labels()[int(counts.argmax())], dtype=target.dtype)]


def _bounded(target: Target) -> Tensor:
    """``[dim]``: the coordinates whose density is lost when their value rounds to a bound."""
    bounded = (
        target.space.reach.isfinite()
        if target.space.period is None
        else target.space.reach.isfinite() & target.space.period.isinf()
    )
    return bounded if target.space.exact_tails is None else bounded & ~target.space.exact_tails


def _piled(z: Tensor, density: Density, group: Group) -> list[Finding]:
    """A doubt if there is mass between a bound and the last number before it, where a density may be infinite.

    Such a density falls exponentially in z. The draws in the last few units, and its slope there, give what is beyond.
    """
    target = density.target
    z = z[:: max(z.numel() // 2**17, 1)]
    size, axis = (z.abs() * _bounded(target)).max(1)
    rows = (size > NEVER_ROUNDED).nonzero()[:, 0]
    share, rows = len(rows) / len(z), rows[:: max(len(rows) // 256, 1)]
    if not len(rows):
        lost, name = 0.0, ""
    else:
        z, outward = z[rows], torch.zeros_like(z[rows]).scatter(1, axis[rows, None], 1.0) * z[rows].sign()
        near, nearer = (target.constrain(z + units * outward).to(target.dtype) for units in (LAST, LAST + 1))
        last = (near == nearer).all(1)
        lost, name = share * float(last.double().mean()), ""
        if lost > 0:
            z, outward = z[last][:8], outward[last][:8]
            slope = float((density(z - 6 * outward) - density(z - 4 * outward)).nanmedian().nan_to_num(0.0)) / 2
            lost /= math.expm1(LAST * min(max(slope, 1e-3), 10.0))
            name = target.space.labels()[int(axis[rows][last][0])]
    lost, name = max(group.gather((lost, name)))
    return [Doubt.PILED_AT_A_BOUND(mass=lost / (1 + lost), name=name, dtype=target.dtype)] * (lost >= AT_LIMIT)


def _rounding(z: Tensor, log_p: Tensor, density: Density, generator: Generator, group: Group) -> list[Finding]:
    """A doubt if one rounding step in each coordinate changes the density much, at some of the chains."""
    dtype = density.target.dtype
    signs = (uniform(z.shape, z, generator) - 0.5).sign()
    change = density.explore(z * (1 + torch.finfo(dtype).eps * signs)) - log_p
    return [Doubt.TOO_COARSE(dtype=dtype)] * (group.mean(change.abs() > 1) >= 0.1)
