"""Choosing the fundamental domain that a run keeps to, and bringing points into it."""

import numpy as np
from torch import Generator, Tensor

from ...mixtures.mixture import Mixture
from ...symmetry.chart import Chart
from ...symmetry.fundamental_domain import FundamentalDomain, in_usual_order
from ...symmetry.group import Group, TooLarge, sign_flips, whole
from ...symmetry.images import imaged, moments
from ...targets.density import Density
from .trial import unevenness


def domain_around(chart: Chart, generators: Tensor, fit: Mixture) -> FundamentalDomain | None:
    """The fundamental domain of the group, or else of its sign flips, if the mode has separate copies in it.

    That is so for the main mode of a row of equal wells. A fundamental domain would be a thin wedge of it, and harder
    to fit.
    """
    try:
        if (domain := _worthwhile(chart, generators, fit)) is not None:
            return domain
        flips = sign_flips(Group(whole(generators.cpu().numpy()), chart.size))
        return _worthwhile(chart, generators.new_tensor(np.stack(flips)[:, : chart.size]), fit) if flips else None
    except TooLarge:
        return None


def _worthwhile(chart: Chart, generators: Tensor, fit: Mixture) -> FundamentalDomain | None:
    usual = in_usual_order(generators, chart.to_y(fit.means)[0])
    mean, sd = moments(imaged(fit, chart, usual[None]), chart)
    domain = FundamentalDomain.around(chart, generators, mean, sd)
    return domain if domain.overlap(mean) ** 2 <= domain.order else None


def brought_in(density: Density, x: Tensor, log_p: Tensor, top: Tensor) -> tuple[Tensor, bool]:
    """Move points into the fundamental domain. Also returns whether that changed the log-density of any with mass.

    Mass is judged by the log-density ``top``. Hot particles may all lie far below it, where a sigmoid saturates.
    """
    if (domain := density.coordinates.domain) is None:
        return x, False
    moved, inside = domain.outside(x).nonzero()[:, 0], density.coordinates.into_domain(x)
    return inside, unevenness(density, inside[moved], log_p[moved], top)


def is_uneven(density: Density, x: Tensor, log_p: Tensor, generator: Generator) -> bool:
    """Whether the log-density at these points differs in other copies, picked at random."""
    assert density.coordinates.domain is not None
    images = density.coordinates.imaged(x, density.coordinates.domain.pick(len(x), generator))
    return unevenness(density, images, log_p, log_p.max())
