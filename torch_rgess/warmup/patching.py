"""Covering the mixture's holes, and putting chains in them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.schedules import Block
from ..mixtures.mixture import Mixture, concatenate
from ..mixtures.size import floored
from ..support.randomness import permutation, resample
from .context import Context
from .holes import Coverage, Holes
from .stage import Population
from .symmetry.confining import across_walls

SMALL_HOLES = 0.002  # the share of the mass that the chains may lack
RECENT = 4  # draws of each chain, from which scouts start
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
    """With up to ``room`` more components; and the share of the mass in deep holes that the chains lacked."""
    mixture = population.mixture
    assert mixture is not None
    if not log_evidence.isfinite():
        return population, 0.0
    coverage = Coverage(context, mixture, log_evidence)
    x, log_p = block.x[-RECENT:].flatten(0, 1), block.log_p[-RECENT:].flatten()
    starts = x, log_p
    if population.cell is not None:
        more_x, more_log_p = across_walls(context, mixture, population.cell)
        starts = torch.cat([x, more_x]), torch.cat([log_p, more_log_p])
    holes = coverage.holes_near(*starts)
    unvisited = holes.deep - coverage.deep_share(x, log_p)
    population = replace(population, uncovered=holes.deep)
    if holes.patches is None or room <= 0:
        return population, unvisited
    population = replace(population, mixture=context.group.decide(lambda: _with_patches(mixture, holes, room)))
    if unvisited > SMALL_HOLES:
        x, log_p = _placed(context, population.x, population.log_p, holes, unvisited)
        population = replace(population, x=x, log_p=log_p)
    return population, unvisited


def _placed(context: Context, x: Tensor, log_p: Tensor, holes: Holes, share: float) -> tuple[Tensor, Tensor]:
    """With that ``share`` of the chains moved into the holes. Left empty, they would lose their patches to a refit."""
    count = round(min(share, MOST_CHAINS) * len(x))
    if holes.draws is None or count == 0 or not holes.draws[2].any():
        return x, log_p
    points, values, shares = holes.draws
    rows, sources = permutation(len(x), context.generator)[:count], resample(shares.log(), count, context.generator)
    return x.index_copy(0, rows, points[sources]), log_p.index_copy(0, rows, values[sources])


def _with_patches(mixture: Mixture, holes: Holes, room: int) -> Mixture:
    assert holes.patches is not None
    patches = holes.patches.select(holes.patches.weights.argsort(descending=True, stable=True)[:room])
    if mixture.df is None:
        patches = patches.replace(df=None)
    share = min(holes.mass, MOST_WEIGHT)
    return floored(concatenate([mixture, patches], [1 - share, share]))
