"""Choosing the fundamental domain that a run keeps to, and bringing points into it."""

import numpy as np
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...symmetry.chart import Chart
from ...symmetry.fundamental_domain import FundamentalDomain, in_usual_order
from ...symmetry.group import Group, TooLarge, sign_flips, whole
from ...symmetry.images import imaged, moments
from ..context import Context
from .trial import unevenness


def domain_around(chart: Chart, generators: Tensor, peak: Mixture) -> FundamentalDomain | None:
    """Of the whole group or else of its sign flips, unless the maximum is most of its own copies under either.

    That is so for the main mode of a row of equal wells. A fundamental domain would be a thin wedge of it, and
    harder to fit.
    """
    try:
        if (domain := _worthwhile(chart, generators, peak)) is not None:
            return domain
        flips = sign_flips(Group(whole(generators.cpu().numpy()), chart.size))
        return _worthwhile(chart, generators.new_tensor(np.stack(flips)[:, : chart.size]), peak) if flips else None
    except TooLarge:
        return None


def _worthwhile(chart: Chart, generators: Tensor, peak: Mixture) -> FundamentalDomain | None:
    usual = in_usual_order(generators, chart.to_y(peak.means)[0])
    mean, sd = moments(imaged(peak, chart, usual[None]), chart)
    domain = FundamentalDomain.around(chart, generators, mean, sd)
    return domain if domain.overlap(mean) ** 2 <= domain.order else None


def brought_in(context: Context, x: Tensor, log_p: Tensor) -> tuple[Tensor, bool]:
    """``[n, dim]`` points folded into the fundamental domain, and whether that changed the log-density of any with
    mass."""
    target = context.density.target
    if target.domain is None:
        return x, False
    moved, into_domain = target.domain.outside(x), target.into_domain(x)
    return into_domain, unevenness(context, into_domain[moved], log_p[moved], log_p.max())


def across_boundary(context: Context, mixture: Mixture, domain: FundamentalDomain) -> tuple[Tensor, Tensor]:
    """The mixture's draws that fall outside the fundamental domain, folded back, with their log-densities.

    Mass across a wall comes back into the fundamental domain somewhere else, where no optimisation ends and no chain
    could walk to.
    """
    x = mixture.sample(2 * context.population, context.generator)
    x = context.density.target.into_domain(x[domain.outside(x)])
    return x, context.density.explore(x) if len(x) else x[:, 0]


def is_uneven(context: Context, x: Tensor, log_p: Tensor) -> bool:
    """Whether the log-density at these points differs in other copies, picked at random."""
    target = context.density.target
    assert target.domain is not None
    return unevenness(context, target.imaged(x, target.domain.pick(len(x), context.generator)), log_p, log_p.max())
