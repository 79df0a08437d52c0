"""Running a kernel on the run's density, under the schedule that suits its device and its cost."""

from functools import partial

from torch import Generator, Tensor

from ..kernels.base import Kernel
from ..kernels.hmc_schedule import advance_by_hmc
from ..kernels.independence import alternate
from ..kernels.schedules import Block, Schedule, advance, compacted, never_waiting, replayed
from ..kernels.split_hmc import SplitHMC
from ..kernels.tick import LogProb
from ..targets.density import Density
from .population import Population


def move(
    density: Density,
    kernel: Kernel,
    x: Tensor,
    log_p: Tensor,
    draws: int,
    generator: Generator,
    log_prob: LogProb | None = None,
    schedule: Schedule | None = None,
) -> Block:
    """Make that many draws of each chain. ``log_prob`` and ``schedule`` stand in for the density's own."""
    block = advance(kernel, log_prob or density, x, log_p, draws, generator, schedule or _schedule(density))
    return _checked(density, block)


def move_frozen(density: Density, kernel: Kernel, population: Population, draws: range, generator: Generator) -> Block:
    """Make the draws of these numbers by the move that warm-up chose."""
    x, log_p = population.x, population.log_p
    if population.hmc is not None:
        hmc, target = population.hmc, density.value_and_gradient
        gradient_move = SplitHMC(kernel.mixture, hmc.step_sizes, hmc.leapfrog_steps, reads_freely(density))
        block = advance_by_hmc(gradient_move, target, x, log_p, draws, hmc.annealing, generator, density.graphs)
    elif population.batches is not None:
        block = alternate(kernel, density, x, log_p, draws, population.batches, generator, _schedule(density))
    else:
        return move(density, kernel, x, log_p, len(draws), generator)
    return _checked(density, block)


def reads_freely(density: Density) -> bool:
    """Whether the host may look at the chains in every tick."""
    return density.compacts and not density.graphs.enabled


def _schedule(density: Density) -> Schedule:
    if density.graphs.enabled:
        return partial(replayed, density.graphs)
    return compacted if density.compacts else never_waiting


def _checked(density: Density, block: Block) -> Block:
    density.incidents.count_nans(block.nans)
    # A chain always accepts +inf and never leaves it, so the last draw shows any that was met.
    density.check_infinite(block.x[-1], block.log_p[-1])
    return block
