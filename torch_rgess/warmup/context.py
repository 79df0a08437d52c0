"""What every stage is given, and what stays the same through a run."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Generator, Tensor

from ..kernels.base import Kernel
from ..kernels.independence import alternate
from ..kernels.schedules import Block, Schedule, advance, replayed
from ..kernels.split_hmc import SplitHMC
from ..kernels.tick import LogProb
from ..mixtures.grouping import DIP, MAX_CROSSINGS, group_modes
from ..mixtures.mixture import Mixture
from ..mixtures.tuning import JumpBatches, Tuning
from ..options import Sampler
from ..support import devices
from ..support.graphs.cache import Graphs
from ..support.ranks import Group
from ..targets.base import Target
from ..targets.density import Density

MANY_DIMENSIONS = 50  # beyond this, gradients are tried before the full search, whose cost grows as dim³
SEARCHABLE = 256  # the dimension beyond which the full search would take hours
THRIFTY_CROSSINGS = 1  # a ridge may then be listed as several modes
GPU_WIDTH = 8  # a cautious guess: a round of the usual size would leave most of a GPU idle
FEW_CHAINS = 64  # without jumps each chain needs its own burn-in and a longer run, which a CPU pays for chain by chain


def can_spare_chains(target: Target) -> bool:
    return not devices.is_accelerator(target.device) and target.dim > MANY_DIMENSIONS and not target.opaque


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
    may_keep_fewer: bool  # the user named no number of chains
    wanted_ess: float  # about what sampling will be asked for
    # Of the caps on time and evaluations, as they stood before this step. Counts are over all ranks.
    hurry: bool = False  # little is left, and warm-up must end
    allowed: float = math.inf  # the evaluations of the whole run
    spent: float = 0.0

    @property
    def thrifty(self) -> bool:
        return self.density.thrifty

    @property
    def ess(self) -> float:
        """That warm-up should plan for."""
        return min(self.wanted_ess, self.allowed / 3)

    @property
    def graphs(self) -> Graphs:
        return self.density.graphs

    @property
    def ticks(self) -> Schedule:
        return partial(replayed, self.graphs) if self.graphs.enabled else self.schedule

    @property
    def width(self) -> int:
        """How many times a CPU's optimisations and points this device searches in the same time."""
        if self.thrifty or not (devices.is_accelerator(self.density.target.device) and self.density.target.traceable):
            return 1
        return GPU_WIDTH

    def room(self, share: float) -> float:
        """The evaluations that are left before that share of the caps is used."""
        return share * self.allowed - self.spent

    @property
    def dim(self) -> int:
        return self.density.target.dim

    @property
    def population(self) -> int:
        """This rank's chains during automatic warm-up, however many are asked for afterwards."""
        usual = 512 if self.density.target.pointwise else 1024
        return max(self.group.share_of(min(max(12 * self.dim, 128), 512) if self.thrifty else usual), 64)

    @property
    def may_use_hmc(self) -> bool:
        """Whether the gradient move is open to this run. A trajectory cannot cross the branch cut of an angle."""
        ours = (self.sampler.kernel, self.sampler.schedule) == ("rgess", "auto") and self.sampler.gradients is not False
        return ours and self.density.differentiable and self.density.target.period is None

    @property
    def may_batch_jumps(self) -> bool:
        """Whether warm-up may choose several jumps for each slice step."""
        return self.sampler.kernel == "rgess"

    @property
    def seeks_symmetry(self) -> bool:
        """Whether the search looks for a symmetry."""
        return self.sampler.symmetry and self.sampler.kernel == "rgess" and self.dim <= SEARCHABLE

    def chains_under(self, tuning: Tuning) -> int:
        """Over all ranks."""
        costly = tuning.hmc is not None and tuning.hmc.costly
        fewer = self.may_keep_fewer and costly and can_spare_chains(self.density.target)
        return min(max(FEW_CHAINS, 4 * self.group.size), self.num_chains) if fewer else self.num_chains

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
        """The maxima that a search keeps: at this many, a default run spends about a minute on the mixture."""
        return round(min(max(2**21 // self.dim**2, 16), 2048) * max(self.effort, 1))

    @property
    def row_work(self) -> int:
        """Elements that the target computes for a row. Outside torch it is unknown, and taken to be large."""
        target = self.density.target
        if target.pointwise or self.thrifty:
            return 2**19
        return 2**14 if target.opaque else self.density.cost.work + 1

    def modes_of(self, mixture: Mixture, dip: float = DIP) -> Tensor:
        """``[K]``: the mode that each component belongs to."""
        with self.density.target.unconfined():
            crossings = THRIFTY_CROSSINGS if self.thrifty else MAX_CROSSINGS
            return self.group.decide(lambda: group_modes(mixture, self.density.explore, crossings, dip))

    def move(
        self,
        kernel: Kernel,
        x: Tensor,
        log_p: Tensor,
        draws: int,
        log_prob: LogProb | None = None,
        schedule: Schedule | None = None,
    ) -> Block:
        block = advance(kernel, log_prob or self.density, x, log_p, draws, self.generator, schedule or self.ticks)
        return self._checked(block)

    def cycle(self, kernel: Kernel, x: Tensor, log_p: Tensor, draws: range, batches: JumpBatches | None) -> Block:
        """The draws of these numbers."""
        if batches is None:
            return self.move(kernel, x, log_p, len(draws))
        return self._checked(alternate(kernel, self.density, x, log_p, draws, batches, self.generator, self.ticks))

    def hmc(self, move: SplitHMC, x: Tensor, log_p: Tensor, draws: int) -> Block:
        return self._checked(
            move.advance(self.density.value_and_gradient, x, log_p, draws, self.generator, self.graphs)
        )

    def _checked(self, block: Block) -> Block:
        self.density.count_nans(block.nans)
        # A chain always accepts +inf and never leaves it, so the last draw shows any that was met.
        self.density.check_infinite(block.x[-1], block.log_p[-1])
        return block
