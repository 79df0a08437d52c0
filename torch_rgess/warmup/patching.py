"""Covering the mixture's under-covered regions, and putting chains in them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.schedules import Block
from ..mixtures.mixture import Mixture, concatenate
from ..mixtures.size import floored
from ..support.randomness import permutation, resample
from .context import Context
from .stage import Population
from .symmetry.confining import across_boundary
from .undercoverage import Coverage, Undercoverage

SLIGHT_LACK = 0.002  # the share of the mass that the chains may lack
RECENT = 4  # draws of each chain, from which tilted walks start
# One lucky draw must not take the weight, or the chains, from all that is known.
MOST_WEIGHT, MOST_CHAINS = 0.5, 0.25


def offered_evidence(context: Context, block: Block) -> Tensor:
    """``[]``: the log of the mean weight of all ranks' jumps."""
    assert block.offers is not None
    (log_weights,) = context.group.join(block.offers.log_r.nan_to_num(-math.inf, neginf=-math.inf))
    return log_weights.logsumexp(0) - math.log(len(log_weights))


def patched(
    context: Context, population: Population, block: Block, log_evidence: Tensor, room: int
) -> tuple[Population, float]:
    """With up to ``room`` more components; and the share of the mass in deep under-covered regions that the chains
    lacked."""
    mixture = population.mixture
    assert mixture is not None
    if not log_evidence.isfinite():
        return population, 0.0
    coverage = Coverage(context, mixture, log_evidence)
    x, log_p = block.x[-RECENT:].flatten(0, 1), block.log_p[-RECENT:].flatten()
    starts = x, log_p
    if population.domain is not None:
        more_x, more_log_p = across_boundary(context, mixture, population.domain)
        starts = torch.cat([x, more_x]), torch.cat([log_p, more_log_p])
    undercoverage = coverage.undercoverage_near(*starts)
    unvisited = undercoverage.deep - coverage.deep_share(x, log_p)
    population = replace(population, uncovered=undercoverage.deep)
    if undercoverage.patches is None or room <= 0:
        return population, unvisited
    population = replace(population, mixture=context.group.decide(lambda: _with_patches(mixture, undercoverage, room)))
    if unvisited > SLIGHT_LACK:
        x, log_p = _placed(context, population.x, population.log_p, undercoverage, unvisited)
        population = replace(population, x=x, log_p=log_p)
    return population, unvisited


def _placed(
    context: Context, x: Tensor, log_p: Tensor, undercoverage: Undercoverage, share: float
) -> tuple[Tensor, Tensor]:
    """With that ``share`` of the chains moved into the under-covered regions. Left empty, they would lose their
    patches to a refit."""
    count = round(min(share, MOST_CHAINS) * len(x))
    if undercoverage.draws is None or count == 0 or not undercoverage.draws[2].any():
        return x, log_p
    points, values, shares = undercoverage.draws
    rows, sources = permutation(len(x), context.generator)[:count], resample(shares.log(), count, context.generator)
    return x.index_copy(0, rows, points[sources]), log_p.index_copy(0, rows, values[sources])


def _with_patches(mixture: Mixture, undercoverage: Undercoverage, room: int) -> Mixture:
    assert undercoverage.patches is not None
    patches = undercoverage.patches.select(undercoverage.patches.weights.argsort(descending=True, stable=True)[:room])
    if mixture.df is None:
        patches = patches.replace(df=None)
    share = min(undercoverage.mass, MOST_WEIGHT)
    return floored(concatenate([mixture, patches], [1 - share, share]))
