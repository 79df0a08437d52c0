"""A jump's proposal that outweighs thousands of others.

Its weight is a very noisy estimate of the mass around it, which may be a missed mode or a sliver of a tail. The
difference is that between a wrong answer and a false alarm, so the place is measured, and the weight set to match.
"""

import math

import torch
from torch import Tensor

from ..diagnostics.running import Tally
from ..kernels.schedules import Block
from ..mixtures.tuning import WORKING
from ..warmup.context import SEARCHABLE, Context
from ..warmup.coverage import TOLERATED, unreached
from ..warmup.stage import Population
from ..warmup.undercoverage import Coverage

OUTSTANDING = 0.02  # of all the weight so far
LEAST_WEIGHT = 1000  # over the mean; short runs have larger shares by chance
MOST_PROBES = 3  # for a block


def probed(context: Context, population: Population, block: Block, earlier: Tally) -> tuple[Population, Tensor | None]:
    """With what was found; and the proposals' log weights, with the outstanding ones corrected."""
    offers, group = block.offers, context.group
    if offers is None or population.mixture is None or group.mean(block.jumped) < WORKING:
        return population, None
    if population.tuning.hmc is not None and context.dim > SEARCHABLE:  # tilted walks need full covariances
        return population, None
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
        coverage = Coverage(context, population.mixture, log_rest - math.log(count))
        undercoverage = coverage.undercoverage_near(x[rank], log_p[rank])
        population, least = unreached(coverage, population, undercoverage, block)
        if least > TOLERATED:
            doubt = (
                f"A proposal fell where the mixture is far too thin, at {context.density.show(x[rank])}, and about "
                f"{undercoverage.deep:.0%} of the mass is there: a missed mode, a funnel's neck or an "
                "improper tail. Raise "
                "exploration or warmup_steps, put a row of init there, or reparameterise."
            )
            repeats = any(each.startswith(doubt[:20]) for each in population.doubts)
            return population if repeats else population.doubting(doubt), log_r
        most = undercoverage.deep + 2 * undercoverage.deep_error
        if not 0 < most < share:
            break
        if int(rank) == group.rank:
            log_r = log_r.index_fill(0, top, log_rest + math.log(most))
    return population, log_r
