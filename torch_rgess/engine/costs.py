"""What a run costs in time and memory, by counting. Nothing here reads a clock, so a seeded run repeats."""

from pathlib import Path

import torch

from ..errors import InputError
from ..options import Execution
from ..support import devices
from ..support.memory import check_disk, check_memory, usable_memory
from ..targets.density import Density
from ..targets.sites import Site

COSTLY_ON_GPU = 2**17  # elements for each row, beyond which idle rows cost more than a host read each tick
BLOCK_ELEMENTS = 2**22  # a block's draws, which are held several times over while it runs
BLOCK_WORK = 2**31  # elements that the target computes for a block's jumps: seconds on a CPU


def compacts(execution: Execution, density: Density) -> bool:
    """Whether to leave finished chains out of a block's later ticks, for a host read in each. That is free on a CPU."""
    if execution.schedule != "auto":
        return execution.schedule == "compacted"
    cheap = density.target.traceable and not density.few_calls and density.cost.work < COSTLY_ON_GPU
    return not (devices.is_accelerator(density.target.device) and cheap)


def compiling_repays(density: Density, chains: int, draws: int, cap: float) -> bool:
    """Whether to compile the tick, at a CPU's eager cost of 10 µs for a torch call and 1 ns for an element.

    The gain is in fusing the target's chains of small operations. The tick's own arithmetic, and a target that is a few
    large operations, run no faster compiled. Nothing can interrupt the compiler, so a ``cap`` on the seconds must leave
    room for it.
    """
    cost, on_cpu = density.cost, not devices.is_accelerator(density.target.device)
    eager_seconds = 2.2 * draws * (1e-5 * density.calls + 1e-9 * chains * cost.work * on_cpu)
    # Compiling saves about a quarter, and takes longer for each call that it has to fuse.
    return cost.calls >= 40 and min(eager_seconds, cap) / 4 > 20 + 0.1 * cost.calls


def block_draws(density: Density, chains: int, waits: bool, derived: int, thin: int, calls: int = 1) -> int:
    """Draws in a block, each of ``calls`` evaluations, and each kept one with ``derived`` more values.

    Where finished chains wait for the slowest, longer blocks even out their luck.
    """
    target = density.target
    by_memory = BLOCK_ELEMENTS // (chains * (target.dim + 4))
    work = calls * chains * max(density.cost.work, 1)
    by_work = by_memory if devices.is_accelerator(target.device) else BLOCK_WORK // work
    draws = max(min(by_memory, by_work, 32 if target.opaque else 128), 32 if waits else 4 if calls == 1 else 1)
    if target.pointwise:
        draws = max(min(2**13 // (calls * chains), 64), 2)
    return max(min(draws, 4 * BLOCK_ELEMENTS * thin // (chains * derived + 1)), 1)


def check_chain_memory(chains: int, dim: int, device: torch.device) -> None:
    """Refuse a population whose working tensors cannot fit: a block, its jumps, and their copies on the way out."""
    remedy = "Lower num_chains, and raise num_samples to make up."
    _check_device(_bytes_to_move(chains, dim), f"Running {chains:,} chains in {dim:,} dimensions", remedy, device)


def check_start_memory(starts: int, dim: int, device: torch.device) -> None:
    """Refuse starts that cannot fit. They are drawn and copied before anything else is known of the target."""
    _check_device(8.0 * starts * dim * 4, f"Making {starts:,} starts in {dim:,} dimensions", "Check dim.", device)


def check_fit_memory(matrices: int, particles: int, dim: int, device: torch.device) -> None:
    """Refuse a warm-up that cannot hold that many full covariances at once, and move that many particles."""
    remedy = "Lower exploration; or in many dimensions, use the default sampler on a target with gradients."
    needed = 8.0 * 4 * matrices * dim**2 + _bytes_to_move(particles, dim)
    _check_device(needed, f"Warm-up, with {matrices:,} full covariances in {dim:,} dimensions,", remedy, device)


def _bytes_to_move(chains: int, dim: int) -> float:
    return 8.0 * chains * (dim + 4) * 40


def _check_device(needed: float, what: str, remedy: str, device: torch.device) -> None:
    if device.type == "cpu":
        check_memory(needed, what, remedy)
    elif device.type == "cuda" and needed > torch.cuda.get_device_properties(device).total_memory:
        raise InputError(f"{what} would need {needed / 1e9:,.1f} GB on {device}, more than it has. {remedy}")


def room_in_memory(sites: list[Site], dtype: torch.dtype, chains: int, draws: int) -> int:
    """How many draws for each chain fit in memory. Refuses if ``draws`` do not."""
    # Joining them at the end takes a little more, and as much again of address space.
    each, reserved = 1.25 * _bytes_kept(sites, dtype, chains), 1.6
    remedy = "Store them with output=rg.Output(folder=...), keep fewer with its thin= or sites=, or lower num_samples."
    check_memory(each * draws, f"Keeping {draws:,} draws of {chains:,} chains", remedy, reserved)
    return max(int(usable_memory(reserved) / each), draws)


def check_room_on_disk(folder: Path, sites: list[Site], dtype: torch.dtype, chains: int, draws: int) -> None:
    remedy = "Lower num_samples, keep fewer with thin= or sites=, or free some space."
    check_disk(
        folder, _bytes_kept(sites, dtype, chains) * draws, f"Keeping {draws:,} draws of {chains:,} chains", remedy
    )


def _bytes_kept(sites: list[Site], dtype: torch.dtype, chains: int) -> float:
    """The bytes of one draw of each chain, with its 12 bytes of statistics."""
    return float(chains * (dtype.itemsize * sum(site.size for site in sites) + 12))
