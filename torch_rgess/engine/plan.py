"""The choices that a run makes for itself. None depends on a clock, so a seeded run repeats."""

import math
from dataclasses import dataclass

import psutil
import torch

from ..diagnostics.chains import MIN_DRAWS
from ..diagnostics.report import Report
from ..errors import InputError
from ..kernels.schedules import Schedule, compacted, never_waiting
from ..options import Execution, Output, Stop
from ..targets.base import Site, Target
from ..targets.density import Density

COSTLY_ON_GPU = 2**17  # elements for each row, beyond which idle rows cost more than a host read each tick
BLOCK_ELEMENTS = 2**22  # a block's draws, which are held several times over while it runs
BLOCK_WORK = 2**31  # elements that the target computes for a block's jumps: seconds on a CPU


def eager_schedule(execution: Execution, density: Density) -> Schedule:
    target = density.target
    if execution.schedule != "auto":
        return never_waiting if execution.schedule == "never_waiting" else compacted
    cheap = not (target.opaque or target.pointwise) and density.cost.work < COSTLY_ON_GPU
    return never_waiting if target.device.type != "cpu" and cheap else compacted  # a host read is free on a CPU


def compiling_repays(density: Density, chains: int, draws: int) -> bool:
    """By a model of the target's eager cost, measured on a CPU: 10 µs for each torch call and 1 ns for each element.

    The gain is in fusing the target's chains of small operations. The tick's own arithmetic, and a target that is a
    few large operations, run no faster compiled.
    """
    cost, on_cpu = density.cost, density.target.device.type == "cpu"
    eager_seconds = 2.2 * draws * (1e-5 * cost.calls + 1e-9 * chains * cost.work * on_cpu)
    # Compiling saves about a quarter, and takes longer for each call that it has to fuse.
    return cost.calls >= 40 and eager_seconds / 4 > 20 + 0.1 * cost.calls


def block_draws(density: Density, chains: int, waits: bool) -> int:
    """Draws in a block. Where finished chains wait for the slowest, longer blocks even out their luck."""
    target = density.target
    if target.pointwise:
        return max(min(2**13 // chains, 64), 2)
    by_memory = BLOCK_ELEMENTS // (chains * (target.dim + 4))
    by_work = BLOCK_WORK // (chains * max(density.cost.work, 1)) if target.device.type == "cpu" else by_memory
    return max(min(by_memory, by_work, 32 if target.opaque else 128), 32 if waits else 4)


def kept_sites(target: Target, output: Output) -> tuple[list[Site], list[Site]]:
    """The latent and the derived sites that are kept."""
    names = [site.name for site in [*target.sites, *target.derived]]
    if unknown := [name for name in output.sites or [] if name not in names]:
        raise InputError(f"There is no site {unknown[0]!r} to keep. The sites are: {', '.join(names)}.")
    wanted = output.sites or names
    return [s for s in target.sites if s.name in wanted], [s for s in target.derived if s.name in wanted]


def usable_memory() -> float:
    """Bytes, less a fifth for everything else."""
    available = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):  # a container's limit
        try:
            with open(path) as file:
                available = min(available, int(file.read()))
        except (OSError, ValueError):
            continue
    return 0.8 * available


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (usable := usable_memory()):
        raise InputError(f"{what} would need {needed / 1e9:,.1f} GB of memory, of {usable / 1e9:,.1f} GB. {remedy}")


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


@dataclass(frozen=True)
class Length:
    """How many draws each chain keeps: as asked, or until the draws are enough."""

    num_samples: int | None
    stop: Stop
    chains: int
    costly: bool

    @property
    def ess(self) -> float | None:
        """20,000 gives means to 0.007 sd and mode masses to 0.004; a costly target gets a fifth of that."""
        if self.stop.ess is not None or self.num_samples is not None:
            return self.stop.ess
        return min(max(20 * self.chains, 1000), 4000 if self.costly else 20_000)

    @property
    def most(self) -> int:
        if self.num_samples is not None:
            return self.num_samples
        if self.stop.ess is None:
            return max(256 if self.costly else 1000, 50_000 // self.chains)
        capped = self.stop.seconds is not None or self.stop.evaluations is not None
        return max(10_000, math.ceil(self.stop.ess * (1e6 if capped else 1e3) / self.chains))

    @property
    def first(self) -> int:
        if self.ess is None:
            return self.most
        # R-hat needs some tens of draws in each chain, however many chains there are.
        least = 32 if self.costly or self.stop.ess is not None or self.chains > 4096 else 100
        return min(max(least, math.ceil(min(self.ess, 10**5) / self.chains)), self.most)

    def next_goal(self, draws: int, report: Report) -> int | None:
        """The number of draws at which to look again, or None if these are enough or all that is allowed."""
        if draws >= self.most:
            return None
        if self.ess is None:
            return self.most
        reached = report.diagnostics["ess_bulk"] if draws >= MIN_DRAWS else math.nan
        if reached >= self.ess and report.mixed:
            return None
        # R-hat² - 1 falls as 1/draws at best, so chains this far apart would not agree by the last draw allowed.
        if self.stop.ess is None and (report.diagnostics["r_hat"] ** 2 - 1) * draws / self.most > 0.12:
            return None
        growth = max(1.1 * self.ess / reached if reached > 0 else 4.0, 1.25 if report.mixed else 2.0)
        return min(math.ceil(draws * min(growth, 4.0)), self.most)
