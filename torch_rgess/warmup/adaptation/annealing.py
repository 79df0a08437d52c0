"""The length of annealed jumps, and the modes' masses that they give."""

import math

import torch
from torch import Generator, Tensor

from ...kernels.annealed_jumps import annealed_jump
from ...kernels.split_hmc import SplitHMC
from ...kernels.warps import warp
from ...mixtures.tuning import WORKING, Annealing
from ...targets.density import Density
from ..hmc.groups import Groups
from .hmc_draws import WithinGroups, bridged_masses
from .method import SLIGHT_LACK

FIRST_STEPS, MOST_STEPS, MOST_TRIALS = 32, 2048, 6
# The gap between the log weights of draws and of proposals falls as 1/steps. At this one 20% of jumps are accepted,
# which is about the most for their cost.
GAP = 3.3
WARPED_STEPS, WARPED_PERIOD = 48, 4  # where warps do the crossing: annealing steps for a draw, and the longest period
# For the evidence alone: the most steps, in trajectories; the trajectories' steps for each of a jump's; and the longest
# period, since the shortest run must hold two jumps.
EVIDENCE_LENGTH, EVIDENCE_THRIFT, LONGEST_PERIOD = 4, 6, 24


def tuned_annealing(
    groups: Groups, sizes: Tensor, leapfrog_steps: int, for_masses: bool, density: Density, generator: Generator
) -> tuple[Annealing, Tensor] | None:
    """Lengthen annealed jumps until they work. Also returns the groups' log masses; None if no length will do."""
    move = WithinGroups(groups, sizes, leapfrog_steps, density)
    most = MOST_STEPS if for_masses else min(EVIDENCE_LENGTH * leapfrog_steps, MOST_STEPS)
    steps = min(FIRST_STEPS, most)
    for _ in range(MOST_TRIALS):
        weights = annealed_jump(move, density.value_and_gradient, groups.points, steps, generator, density.graphs)[2]
        draws, offers = groups.by_group(weights, 1)
        wanted = steps * float((draws.median(1).values - offers.median(1).values).nan_to_num(torch.inf).max()) / GAP
        works = (offers - draws).clamp_max(0).exp().nan_to_num(0.0).mean(1).min() >= WORKING / 2
        if (works and wanted < 1.5 * steps) or steps == most or wanted > 8 * most:
            break
        steps = min(max(math.ceil(wanted), 2 * steps), 4 * steps, most)
    if not works:
        return None
    log_masses = bridged_masses(draws, offers)
    if log_masses.softmax(0).max() < 1 - SLIGHT_LACK:
        warped = _warps_work(move, groups, log_masses, density, generator)
        return Annealing(steps, min(math.ceil(steps / WARPED_STEPS), WARPED_PERIOD) if warped else 1), log_masses
    return Annealing(steps, min(math.ceil(EVIDENCE_THRIFT * steps / leapfrog_steps), LONGEST_PERIOD)), log_masses


def _warps_work(move: SplitHMC, groups: Groups, log_masses: Tensor, density: Density, generator: Generator) -> bool:
    """Whether warps alone take chains out of every mode that has mass, as often as its mass allows for."""
    masses, whole = log_masses.softmax(0), SplitHMC(groups.fit, move.step_sizes, 1)
    moved = groups.by_group(warp(whole, density.value_and_gradient, groups.points, generator)[1]).to(masses).mean(1)
    return bool(((moved >= WORKING * (1 - masses)) | (masses < SLIGHT_LACK)).all())
