"""Looking for holes in a thrifty fit. The draws that measure them go into the pool, and so serve the next fit too."""

from dataclasses import replace

import torch

from ...mixtures.mixture import concatenate
from ...mixtures.size import floored
from ..context import Context
from ..holes import SLIGHT, Coverage, excess_over
from ..patching import MOST_WEIGHT
from ..scouts import DEEP, THIN
from ..stage import Population
from ..symmetry.confining import across_walls
from .pool import Pool

STARTS = 2048  # draws of the pool, from which the scouts are picked
PATCHES, DRAWS_EACH = 12, 64
GENEROSITY = 4.0  # patches get this many times their holes' mass, since a chain that enters a hole sticks there


def scouted(context: Context, population: Population, pool: Pool) -> tuple[Population, Pool, float]:
    """With components for any holes, and the mass of the deep ones as ``uncovered``; and that of all."""
    mixture = population.mixture
    assert mixture is not None
    x, log_p = pool.draws(STARTS, context.generator)
    if population.cell is not None:
        more_x, more_log_p = across_walls(context, mixture, population.cell)
        x, log_p = torch.cat([x, more_x]), torch.cat([log_p, more_log_p])
    patches = Coverage(context, mixture, pool.log_evidence).patches_near(x, log_p, PATCHES)
    if patches is not None:
        pool = Pool.of(context, pool, patches, DRAWS_EACH * len(patches))
    weights = Coverage(context, mixture, pool.log_evidence).log_weight(pool.x, pool.log_p)
    mass, deep = (float((pool.weights * excess_over(weights, level)).mean()) for level in (THIN, DEEP))
    room = (context.sampler.components or context.max_modes) - len(mixture)
    if patches is not None and mass > SLIGHT and room > 0:
        patches = patches.select(patches.weights.argsort(descending=True, stable=True)[:room])
        share = min(GENEROSITY * mass, MOST_WEIGHT)
        patches = patches.replace(df=None) if mixture.df is None else patches
        mixture = floored(concatenate([mixture, patches], [1 - share, share]))
    return replace(population, mixture=mixture, uncovered=deep), pool, mass
