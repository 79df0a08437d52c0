"""The last check of warm-up, under either move: is there mass that the frozen mixture and its chains both lack?

Importance sampling measures the mass where the mixture is far too thin, and the chains' own share there is taken off.
"""

import math

import torch
from torch import Tensor

from ..kernels.schedules import Block
from ..mixtures.mixture import Mixture
from ..support.sums import middle
from .context import MANY_DIMENSIONS, Context
from .patching import RECENT, offered_evidence
from .stage import Population
from .undercoverage import Coverage, Undercoverage

TOLERATED = 0.02  # the mass that the chains may be shown to lack under a clean verdict


def checked(context: Context, population: Population, block: Block, found: Mixture) -> Population:
    """With a doubt for lost modes of ``found``, and one for a tail that tilted walks reach and the chains do not."""
    mixture, hmc = population.mixture, population.tuning.hmc
    assert mixture is not None
    log_evidence = offered_evidence(context, block) if hmc is None else block.log_p.new_tensor(hmc.log_evidence)
    if not log_evidence.isfinite():
        return population
    coverage = Coverage(context, mixture, log_evidence)
    lost = context.group.decide(lambda: uncovered(context, mixture, found))
    if found.weights[lost].sum() > TOLERATED:
        undercoverage = coverage.weighed(found.select(lost).dense())
        population, least = unreached(coverage, population, undercoverage, block)
        if least > TOLERATED:
            return population.doubting(
                f"The mixture has lost a mode that the search found, and the chains lack about "
                f"{undercoverage.deep:.0%} of the "
                "mass. Raise warmup_steps or any limit on components, and compare the log evidence between seeds."
            )
    # Tilted walks take thousands of calls, and a random walk gets nowhere in many dimensions.
    if context.thrifty or context.dim > MANY_DIMENSIONS:
        return population
    undercoverage = coverage.undercoverage_near(block.x[-RECENT:].flatten(0, 1), block.log_p[-RECENT:].flatten())
    population, least = unreached(coverage, population, undercoverage, block)
    if least > TOLERATED:
        return population.doubting(
            f"About {undercoverage.deep:.0%} of the mass lies where the mixture is far too thin, and the "
            "chains lack much of "
            "it: a tail, the end of a ridge or a funnel's neck. Raise warmup_steps or any limit on components, or "
            "reparameterise."
        )
    return population


def unreached(
    coverage: Coverage, population: Population, undercoverage: Undercoverage, block: Block
) -> tuple[Population, float]:
    """With the under-covered regions' mass in the evidence's error; and the least of that mass which the block's
    draws lack."""
    if undercoverage.deep == 0:
        return population, 0.0
    lacking = undercoverage.deep - coverage.deep_share(block.x.flatten(0, 1), block.log_p.flatten())
    (chains,) = coverage.context.group.total(block.x.shape[1])
    by_chance = math.sqrt(undercoverage.deep * (1 - undercoverage.deep) / chains)
    # Importance sampling misses that mass wherever the chains are. Bridge sampling has what they reach.
    population = population.lacking(undercoverage.deep if population.tuning.hmc is None else lacking)
    return population, lacking - undercoverage.deep_error - 2 * by_chance


def uncovered(context: Context, mixture: Mixture, found: Mixture) -> Tensor:
    """``[len(found)]``: the components of some weight whose draws ``mixture`` is far too thin at."""
    probes = 16
    component = torch.arange(len(found), device=found.means.device).repeat_interleave(probes)
    x = found.draw(component, context.generator)[0]
    own = found.log_joint(x).gather(0, component[None])[0]
    thin = middle((own - mixture.log_prob(x)).view(-1, probes), 1) > 3 + context.dim**0.5
    return thin & (found.weights > 1e-5)
