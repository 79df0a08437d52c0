"""What every stage is given, and what stays the same through a run."""

from dataclasses import dataclass

from torch import Generator, Tensor

from ..kernels.base import Kernel
from ..kernels.schedules import Block, Schedule, advance
from ..kernels.tick import LogProb
from ..mixtures.grouping import group_modes
from ..mixtures.mixture import Mixture
from ..options import Sampler
from ..support.ranks import Group
from ..targets.density import Density


@dataclass
class Context:
    density: Density
    generator: Generator
    group: Group
    sampler: Sampler
    schedule: Schedule
    effort: float
    num_chains: int  # over all ranks
    warmup_steps: int | None
    hurry: bool = False  # a cap on time or evaluations has been reached

    @property
    def dim(self) -> int:
        return self.density.target.dim

    @property
    def population(self) -> int:
        """This rank's chains during automatic warm-up, however many are asked for afterwards."""
        return max(self.group.share_of(512 if self.density.target.pointwise else 1024), 64)

    @property
    def max_df(self) -> float:
        """Tails heavier than a Gaussian's cover a slightly wrong fit; ν = 5d costs a tenth of the jumps at most."""
        return 5.0 * self.dim + 20

    @property
    def max_components(self) -> int:
        """That a fit may add to those of the modes. A tick costs K·d² for each chain."""
        return round(min(max(2**14 // self.dim**2, 8), 128) * max(self.effort, 1))

    @property
    def max_modes(self) -> int:
        """The summits that a search keeps: at this many, a default run spends about a minute on the mixture."""
        return round(min(max(2**21 // self.dim**2, 16), 2048) * max(self.effort, 1))

    @property
    def row_work(self) -> int:
        """Elements that the target computes for a row. Outside torch it is unknown, and taken to be large."""
        target = self.density.target
        return 2**19 if target.pointwise else 2**14 if target.opaque else self.density.cost.work + 1

    def modes_of(self, mixture: Mixture) -> Tensor:
        """``[K]``: the mode that each component belongs to."""
        return self.group.decide(lambda: group_modes(mixture, self.density.explore))

    def move(
        self,
        kernel: Kernel,
        x: Tensor,
        log_p: Tensor,
        draws: int,
        log_prob: LogProb | None = None,
        schedule: Schedule | None = None,
    ) -> Block:
        block = advance(kernel, log_prob or self.density, x, log_p, draws, self.generator, schedule or self.schedule)
        self.density.nans += block.nans
        # A chain always accepts +inf and never leaves it, so the last draw shows any that was met.
        self.density.check_infinite(block.x[-1], block.log_p[-1])
        return block
