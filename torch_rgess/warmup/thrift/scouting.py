"""Looking for under-covered regions in a thrifty fit. The draws that measure them go into the pool, and so serve the
next fit too."""

from dataclasses import replace

import torch

from ...mixtures.mixture import concatenate
from ...mixtures.size import floored
from ..context import Context
from ..patching import MOST_WEIGHT
from ..stage import Population
from ..symmetry.confining import across_boundary
from ..tilted_walks import DEEP, THIN
from ..undercoverage import SLIGHT, Coverage, excess_over
from .history import History

STARTS = 2048  # draws of the pool, from which the tilted walks are picked
PATCHES, DRAWS_EACH = 12, 64
# Patches get this many times their under-covered regions' mass, since a chain that enters an under-covered region
# sticks there
GENEROSITY = 4.0


def scouted(context: Context, population: Population, pool: History) -> tuple[Population, History, float]:
    """With components for any under-covered regions, and the mass of the deep ones as ``uncovered``; and that of
    all."""
    mixture = population.mixture
    assert mixture is not None
    x, log_p = pool.draws(STARTS, context.generator)
    if population.domain is not None:
        more_x, more_log_p = across_boundary(context, mixture, population.domain)
        x, log_p = torch.cat([x, more_x]), torch.cat([log_p, more_log_p])
    patches = Coverage(context, mixture, pool.log_evidence).patches_near(x, log_p, PATCHES)
    if patches is not None:
        pool = History.of(context, pool, patches, DRAWS_EACH * len(patches))
    weights = Coverage(context, mixture, pool.log_evidence).log_weight(pool.x, pool.log_p)
    mass, deep = (float((pool.weights * excess_over(weights, level)).mean()) for level in (THIN, DEEP))
    room = (context.sampler.components or context.max_modes) - len(mixture)
    if patches is not None and mass > SLIGHT and room > 0:
        patches = patches.select(patches.weights.argsort(descending=True, stable=True)[:room])
        share = min(GENEROSITY * mass, MOST_WEIGHT)
        patches = patches.replace(df=None) if mixture.df is None else patches
        mixture = floored(concatenate([mixture, patches], [1 - share, share]))
    return replace(population, mixture=mixture, uncovered=deep), pool, mass
