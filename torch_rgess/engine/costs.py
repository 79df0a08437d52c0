"""What a run costs in time and memory, by counting. Nothing here reads a clock, so a seeded run repeats."""

import torch

from ..errors import InputError
from ..kernels.schedules import Schedule, compacted, never_waiting
from ..options import Execution
from ..support import devices
from ..support.memory import check_memory, usable_memory
from ..targets.base import Site
from ..targets.density import Density

COSTLY_ON_GPU = 2**17  # elements for each row, beyond which idle rows cost more than a host read each tick
BLOCK_ELEMENTS = 2**22  # a block's draws, which are held several times over while it runs
BLOCK_WORK = 2**31  # elements that the target computes for a block's jumps: seconds on a CPU


def eager_schedule(execution: Execution, density: Density) -> Schedule:
    target = density.target
    if execution.schedule != "auto":
        return never_waiting if execution.schedule == "never_waiting" else compacted
    cheap = target.traceable and not density.thrifty and density.cost.work < COSTLY_ON_GPU
    return (
        never_waiting if devices.is_accelerator(target.device) and cheap else compacted
    )  # a host read is free on a CPU


def compiling_repays(density: Density, chains: int, draws: int) -> bool:
    """By a model of the target's eager cost, measured on a CPU: 10 µs for each torch call and 1 ns for each element.

    The gain is in fusing the target's chains of small operations. The tick's own arithmetic, and a target that is a
    few large operations, run no faster compiled.
    """
    cost, on_cpu = density.cost, density.target.device.type == "cpu"
    eager_seconds = 2.2 * draws * (1e-5 * density.calls + 1e-9 * chains * cost.work * on_cpu)
    # Compiling saves about a quarter, and takes longer for each call that it has to fuse.
    return cost.calls >= 40 and eager_seconds / 4 > 20 + 0.1 * cost.calls


def block_draws(density: Density, chains: int, waits: bool, derived: int, thin: int, calls: int = 1) -> int:
    """Draws in a block, each of ``calls`` evaluations, and each kept one with ``derived`` more values.

    Where finished chains wait for the slowest, longer blocks even out their luck.
    """
    target = density.target
    by_memory = BLOCK_ELEMENTS // (chains * (target.dim + 4))
    by_work = BLOCK_WORK // (calls * chains * max(density.cost.work, 1)) if target.device.type == "cpu" else by_memory
    draws = max(min(by_memory, by_work, 32 if target.opaque else 128), 32 if waits else 4 if calls == 1 else 1)
    if target.pointwise:
        draws = max(min(2**13 // (calls * chains), 64), 2)
    return max(min(draws, 4 * BLOCK_ELEMENTS * thin // (chains * derived + 1)), 1)


def check_device_memory(chains: int, dim: int, draws: int, device: torch.device) -> None:
    """Refuse a population whose working tensors cannot fit: a block, its jumps, and their copies on the way out."""
    needed = 8.0 * chains * (dim + 4) * (16 + 6 * draws)
    remedy = "Lower num_chains, and raise num_samples to make up."
    if device.type == "cpu":
        check_memory(needed, f"Running {chains:,} chains in {dim} dimensions", remedy)
    elif device.type == "cuda" and needed > torch.cuda.get_device_properties(device).total_memory:
        raise InputError(
            f"Running {chains:,} chains would need {needed / 1e9:,.1f} GB on {device}, more than it has. {remedy}"
        )


def room_in_memory(sites: list[Site], dtype: torch.dtype, chains: int, draws: int) -> int:
    """How many draws for each chain fit in memory. Refuses if ``draws`` do not."""
    # 12 bytes of statistics go with each draw; joining the blocks at the end takes half as much again.
    each = 1.5 * chains * (dtype.itemsize * sum(site.size for site in sites) + 12)
    remedy = "Store them with output=rg.Output(folder=...), keep fewer with its thin= or sites=, or lower num_samples."
    check_memory(each * draws, f"Keeping {draws:,} draws of {chains:,} chains", remedy)
    return max(int(usable_memory() / each), draws)
