"""Checks of the target where the chains have settled. The starts are too far out to show these faults."""

import math

import torch
from torch import Tensor

from ..support.chunks import map_chunks
from ..support.randomness import uniform
from ..support.sums import middle
from ..targets.agreement import check_draws, check_during_warm_up
from ..targets.base import Target
from ..warmup.context import Context
from ..warmup.stage import Population
from ..warmup.symmetry.confining import is_uneven
from ..warmup.symmetry.trial import UNEVEN

CHAINS = OTHERS = 32
# A flat log-density is right for a uniform target, whose level is 0 or minus the log of its volume. On z, that comes to
# about -2 for each coordinate. A floor is lower by far: -999, -1e10, or the log of 1e-300.
FLOOR, FLOOR_EACH = -100.0, -5.0
AT_LIMIT = 0.005  # the share of the chains that may lie within one unit of a place that cannot be computed
NEVER_ROUNDED, LAST = 8.0, 3.0  # units of z: within which no value rounds to a bound; and the last before it does
ROUND = 1e-4  # how near a large log-density must be to a power of ten for that to be no accident


def checked_before_sampling(context: Context, population: Population) -> Population:
    """Compare the target with its reference: at the chains, around them and over the region of the starts."""
    density, mixture, generator = context.density, population.mixture, context.generator
    if density.target.is_plain:
        return population
    others = [density.target.default_starts(OTHERS, generator)] if population.tuning.centring is None else []
    if mixture is not None:
        component = mixture.pick(OTHERS, generator)
        centres = mixture.means[component]
        offsets = mixture.draw(component, generator)[0] - centres
        # Widened by as much in the log-density, whatever the dimension.
        others = [*(centres + offsets * math.sqrt(1 + more / context.dim) for more in (0, 4, 16)), *others]
    points = torch.cat([population.x[:0], *others])
    if check_during_warm_up(density, context.group, population.x, points[points.isfinite().all(1)]):
        return population
    return _with_findings(context, population, population.x, screened=True)


def _with_findings(context: Context, population: Population, z: Tensor, screened: bool) -> Population:
    doubts, cautions = context.group.decide(lambda: check_draws(context.density, z, screened))
    return population.cautioning(*cautions).doubting(*doubts)


def audited(context: Context, population: Population, draws: Tensor) -> Population:
    """``draws`` are the first that are kept, ``[n, dim]``."""
    rows = slice(None, None, max(len(population.x) // CHAINS, 1))
    z, log_p = population.x[rows], population.log_p[rows]
    population = _with_findings(context, population, draws, screened=context.warmup_steps == 0)
    population = population.doubting(
        *_rounding(context, z, log_p), *(_at_limit(context, population.x) or _piled(context, draws))
    )
    if population.domain is not None and is_uneven(context, population.x, population.log_p):
        population = population.doubting(UNEVEN)
    level = float(context.group.mean(log_p))
    if not level < FLOOR + FLOOR_EACH * context.dim:
        return population
    context.density.budget.charge(len(z))
    (terms,) = context.group.join(map_chunks(context.density.target.terms, z, rows=context.density.chunk_rows))
    usual = middle(terms, 0)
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


def _at_limit(context: Context, z: Tensor) -> list[str]:
    """A doubt if there is mass beside a safe limit, or beside the place where a bounded coordinate overflows."""
    density, target = context.density, context.density.target
    # e^±widest is the range of the dtype, and a fifth power overflows a fifth of the way there.
    widest = math.log(torch.finfo(target.dtype).max)
    size = z.abs() * _bounded(target)
    near, far = size > 0.9 * widest, size > widest / 5
    if len(rows := far.any(1).nonzero()[:, 0]):
        further = density(z[rows] + z[rows].sign() * far[rows])
        near[rows] |= far[rows] & (further.isnan() | further.isposinf())[:, None]
    if target.safe_limits is not None:
        near |= (z[:, None] - target.safe_limits).abs().amin(1) < 1
    if context.group.mean(near.any(1)) < AT_LIMIT:
        return []
    (counts,) = context.group.sum(near.sum(0))
    name = target.free_labels()[int(counts.argmax())]
    return [
        f"The chains reach values of {name} beyond which {target.dtype} cannot compute the log-density, so the mass "
        "out there is lost. The target may be improper. Tighten that prior, reparameterise, or use float64."
    ]


def _bounded(target: Target) -> Tensor:
    """``[dim]``: the coordinates whose density is lost when their value rounds to a bound."""
    bounded = target.reach.isfinite() if target.period is None else target.reach.isfinite() & target.period.isinf()
    return bounded if target.exact_tails is None else bounded & ~target.exact_tails


def _piled(context: Context, z: Tensor) -> list[str]:
    """A doubt if there is mass between a bound and the last number before it, where a density may be infinite.

    Such a density falls exponentially in z. The draws in the last few units, and its slope there, give what is beyond.
    """
    density, target, group = context.density, context.density.target, context.group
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
            name = target.free_labels()[int(axis[rows][last][0])]
    lost, name = max(group.gather((lost, name)))
    if lost < AT_LIMIT:
        return []
    return [
        f"About {lost / (1 + lost):.1%} of the mass lies nearer to a bound of {name} than {target.dtype} can tell "
        "from it, and is lost. Write the log-density in terms of its log or logit, or give it a Beta, Dirichlet or "
        "Gamma prior in a Pyro model, which are computed that way."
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
