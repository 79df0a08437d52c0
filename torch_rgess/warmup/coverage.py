"""The last check of warm-up, under either move: is there mass that the frozen mixture and its chains both lack?

Importance sampling measures the mass where the mixture is far too thin, and the chains' own share there is taken off.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..findings import Doubt, Finding
from ..kernels.schedules import Block
from ..mixtures.mixture import Mixture
from ..support.ranks import Group
from ..support.sums import middle
from ..targets.density import Density
from ..targets.sharing import on_first_rank
from .budget import Budget
from .population import Population
from .undercoverage import NOTICEABLE, RECENT, Coverage, Undercoverage
from .weigh import log_mean

TOLERATED = 0.02  # the mass that the chains may be shown to lack under a clean verdict


def checked(
    population: Population,
    block: Block,
    anchors: Mixture,
    density: Density,
    budget: Budget,
    generator: Generator,
    group: Group,
) -> Population:
    """Add a doubt for lost modes of ``anchors``, or for a tail that tilted walks reach and the chains do not.

    What the walks find gets components too, unless the move is HMC.
    """
    mixture, hmc = population.mixture, population.hmc
    assert mixture is not None and block.offers is not None
    (log_r,), (x, log_p) = group.join(block.offers.log_r), recent_draws(block, group)
    log_evidence = log_mean(log_r) if hmc is None else log_r.new_tensor(hmc.log_evidence)

    def check(density: Density) -> tuple[float, list[Finding], Mixture | None]:
        coverage, mass = Coverage(density, budget, generator, mixture, log_evidence), 0.0
        lost = uncovered(mixture, anchors, generator)
        if anchors.weights[lost].sum() > TOLERATED:
            regions = coverage.measured(anchors.select(lost).dense())
            mass, least = unreached(coverage, regions, x, log_p, hmc is not None)
            if least > TOLERATED:
                return mass, [Doubt.LOST_MODE(mass=regions.deep)], None
        if not budget.walks_after_freezing:
            return mass, [], None
        draws = x.flatten(0, 1), log_p.flatten()
        regions, covering = coverage.search(*draws), None
        if hmc is None:  # no draw has been kept yet, so jumps may as well go there
            regions = coverage.followed(regions, *draws)
            covering = regions.added_to(mixture, budget.mixture_room)
        more, least = unreached(coverage, regions, x, log_p, hmc is not None)
        if least > TOLERATED:
            return max(mass, more), [Doubt.LOST_TAIL(mass=regions.deep)], covering
        return max(mass, more), [Doubt.RIDGE_GOES_ON()] * (regions.unfollowed > NOTICEABLE), covering

    mass, findings, covering = on_first_rank(group, density, check) if log_evidence.isfinite() else (0.0, [], None)
    uncovered_mass = max(population.uncovered, mass)
    return replace(population, mixture=covering or mixture, uncovered=uncovered_mass).noting(*findings)


def recent_draws(block: Block, group: Group) -> tuple[Tensor, Tensor]:
    """The last few draws of all ranks' chains, ``[chains, draws, dim]``, and their log-densities."""
    x, log_p = group.join(block.x[-RECENT:].transpose(0, 1), block.log_p[-RECENT:].T)
    return x, log_p


def unreached(coverage: Coverage, regions: Undercoverage, x: Tensor, log_p: Tensor, hmc: bool) -> tuple[float, float]:
    """The mass of ``regions`` that the evidence lacks, and the least of it that ``recent_draws`` do."""
    if regions.deep == 0:
        return 0.0, 0.0
    lacking = regions.deep - coverage.deep_share(x.flatten(0, 1), log_p.flatten())
    least = lacking - regions.deep_error - 2 * math.sqrt(regions.deep * (1 - regions.deep) / len(x))
    # Importance sampling misses that mass wherever the chains are. Bridge sampling has what they reach.
    return max(least, 0.0) if hmc else regions.deep, least


def uncovered(mixture: Mixture, found: Mixture, generator: Generator, chains: Tensor | None = None) -> Tensor:
    """Which components of ``found`` have some weight, and draws at which ``mixture`` is far too thin.

    One that holds any of the ``chains`` at such a place counts however light it is, since that chain could not leave.
    """
    probes, far = 16, 3 + mixture.dim**0.5
    component = torch.arange(len(found), device=found.means.device).repeat_interleave(probes)
    x = found.draw(component, generator)[0]
    own = found.log_joint(x).gather(0, component[None])[0]
    thin = (middle((own - mixture.log_prob(x)).view(-1, probes), 1) > far) & (found.weights > 1e-5)
    if chains is None or not len(stuck := chains[found.log_prob(chains) - mixture.log_prob(chains) > far]):
        return thin
    return thin.index_fill(0, found.assign(stuck), True)
