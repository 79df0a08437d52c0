"""A jump's proposal that outweighs thousands of others.

Its weight is a very noisy estimate of the mass around it, which may be a missed mode or a sliver of a tail. The
difference is that between a wrong answer and a false alarm, so the place is measured, and the weight set to match.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..diagnostics.running import Tally
from ..findings import Doubt
from ..kernels.schedules import Block
from ..mixtures.tuning import WORKING
from ..support.ranks import Group
from ..targets.density import Density
from ..targets.sharing import on_first_rank
from ..warmup.budget import MOST_WORK, Budget
from ..warmup.coverage import TOLERATED, recent_draws, unreached
from ..warmup.population import Population
from ..warmup.undercoverage import Coverage

OUTSTANDING = 0.02  # of all the weight so far
LEAST_WEIGHT = 1000  # over the mean; short runs have larger shares by chance
MOST_PROBES = 3  # for a block


def probed(
    population: Population,
    block: Block,
    earlier: Tally,
    density: Density,
    budget: Budget,
    generator: Generator,
    group: Group,
) -> tuple[Population, Tensor | None]:
    """Measure the mass around outstanding proposals. Also returns the log weights, with those corrected."""
    offers, mixture, hmc = block.offers, population.mixture, population.hmc is not None
    if offers is None or mixture is None or group.mean(block.jumped) < WORKING:
        return population, None
    if hmc and not budget.affords_covariances(MOST_WORK):  # the walks need them
        return population, None

    def measure(start: tuple, recent: tuple, log_evidence: Tensor, density: Density) -> tuple[float, ...]:
        coverage = Coverage(density, budget, generator, mixture, log_evidence)
        regions = coverage.walked(*(each.repeat_interleave(budget.walks(density.rows), 0) for each in start))
        return regions.deep, regions.deep_error, *unreached(coverage, regions, recent[0], recent[1], hmc)

    log_r = offers.log_r.nan_to_num(-torch.inf, neginf=-torch.inf)
    before = log_r.new_full((1,), -torch.inf) if earlier.weights is None else earlier.weights.log_sum[None]
    (count,) = group.total(len(log_r) + (0 if earlier.weights is None else earlier.weights.count))
    for _ in range(MOST_PROBES):
        top = log_r.argmax()[None]
        others = torch.cat([before, log_r.index_fill(0, top, -torch.inf)]).logsumexp(0, keepdim=True)
        tops, others, x, log_p = group.join(log_r[top], others, offers.x[top], offers.log_p[top])
        rank = tops.argmax()[None]
        log_rest = torch.cat([others, tops.index_fill(0, rank, -torch.inf)]).logsumexp(0)
        share = float((tops.max() - log_rest).exp())
        if not max(OUTSTANDING, LEAST_WEIGHT / count) < share < math.inf:
            break
        work = partial(measure, (x[rank], log_p[rank]), recent_draws(block, group), log_rest - math.log(count))
        mass, error, lacking, least = on_first_rank(group, density, work)
        population = replace(population, uncovered=max(population.uncovered, lacking))
        if least > TOLERATED:
            return population.noting(Doubt.OUTLYING_WEIGHT(point=density.show(x[rank]), mass=mass)), log_r
        if not 0 < mass + 2 * error < share:
            break
        if int(rank) == group.rank:
            log_r = log_r.index_fill(0, top, log_rest + math.log(mass + 2 * error))
    return population, log_r
