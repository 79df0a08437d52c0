"""Running totals of the draws, in memory that does not grow with the run."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ..kernels.schedules import Block
from ..mixtures.tuning import HMCSettings
from ..support.sums import sum_by
from ..support.trees import portable
from .bridge import bridge_sums
from .evidence import Weights

# Ranks and autocorrelations need the draws themselves. They get whole chains, up to this many values for each
# column and in all; beyond that, an even spread of the chains stands for the rest.
COLUMN_VALUES, ALL_VALUES = 2**17, 2**21
LEAST_VALUES = 2**12  # for a column, however many there are: the worst of thousands of noisy R-hats is a false alarm
MIN_CHAINS = 4


def values_each(columns: int) -> int:
    """The draws of each column that are kept for its ranks and autocorrelations."""
    return min(COLUMN_VALUES, max(ALL_VALUES // columns, LEAST_VALUES))


@portable
@dataclass(frozen=True)
class Tally:
    """Counts over all transitions, thinned ones included."""

    transitions: int = 0
    rejections: int = 0
    jumps: int = 0
    capped: int = 0
    weights: Weights | None = None
    # Of the gradient move:
    divergences: int = 0
    bridge: Tensor | None = None  # see bridge_sums
    pivot: float = 0.0
    lost: float = 0.0  # the draws that would have been where the function failed

    @classmethod
    def of(cls, block: Block, hmc: HMCSettings | None = None, measured: Tensor | None = None) -> "Tally":
        """Count one block. See ``Weights.of`` for ``measured``."""
        weights = None if block.offers is None else Weights.of(block.offers.log_r, measured)
        tally = cls(block.log_p.numel(), int(block.rejections.sum()), int(block.jumped.sum()), block.capped, weights)
        if hmc is None or block.diverged is None or block.bridge is None:
            return tally
        sums = bridge_sums(block.bridge[0], block.bridge[1], hmc.log_evidence)
        return replace(tally, divergences=int(block.diverged.sum()), bridge=sums, pivot=hmc.log_evidence)

    def __add__(self, other: "Tally") -> "Tally":
        weights = self.weights + other.weights if self.weights and other.weights else self.weights or other.weights
        bridges = [each.bridge for each in (self, other) if each.bridge is not None]
        return Tally(
            self.transitions + other.transitions,
            self.rejections + other.rejections,
            self.jumps + other.jumps,
            self.capped + other.capped,
            weights,
            self.divergences + other.divergences,
            reduce(add, bridges) if bridges else None,
            self.pivot or other.pivot,
            self.lost + other.lost,
        )


@portable
@dataclass(frozen=True)
class RunningStatistics:
    """Sums of the kept draws. The columns are the user's coordinates and the log-density, less ``origin``."""

    origin: Tensor  # [columns] near the draws, so that sums of squares keep their precision
    draws: int
    sums: Tensor  # [3, chains, columns]: Σ v, Σ v², and Σ t v with t the draw's number
    sample: Tensor  # [columns, some chains, draws]
    stride: int  # the sample has every stride-th chain
    visits: Tensor  # [chains, modes]
    mode_sums: Tensor  # [2, modes, columns]: Σ v and Σ v² in each mode, about that mode's own origin
    mode_origins: Tensor  # [modes, columns]
    last_mode: Tensor  # [chains]
    traffic: Tensor  # [modes, modes] moves from one kept draw to the next

    @classmethod
    def empty(cls, origin: Tensor, mode_origins: Tensor, chains: int) -> "RunningStatistics":
        modes, columns = mode_origins.shape
        zeros, counts = origin.new_zeros, torch.zeros((), dtype=torch.long, device=origin.device).new_zeros
        return cls(
            origin, 0, zeros(3, chains, columns), zeros(columns, chains, 0), 1, counts(chains, modes),
            zeros(2, modes, columns), mode_origins, counts(chains), counts(modes, modes),
        )  # fmt: skip

    def plus(self, values: Tensor, labels: Tensor, ranks: int) -> "RunningStatistics":
        """Add ``[draws, chains, columns]`` more values, whose modes are ``[draws, chains]``."""
        count, chains, columns = values.shape
        modes = len(self.mode_origins)
        centred = values - self.origin
        times = torch.arange(self.draws, self.draws + count, dtype=values.dtype, device=values.device)
        sums = torch.stack([centred.sum(0), centred.square().sum(0), torch.tensordot(times, centred, 1)])

        room = max(values_each(columns) // ranks // (self.draws + count), MIN_CHAINS // ranks, 1)
        stride = self.stride
        while -(-chains // stride) > room and -(-chains // (2 * stride)) >= MIN_CHAINS // ranks:
            stride *= 2
        sample = torch.cat([self.sample[:, :: stride // self.stride], values[:, ::stride].permute(2, 1, 0)], 2)

        if modes == 1:
            mode_sums = sums[:2].sum(1, keepdim=True)
        else:
            local = values.flatten(0, 1) - self.mode_origins.index_select(0, labels.flatten())
            mode_sums = torch.stack([sum_by(labels.flatten(), power, modes) for power in (local, local.square())])
        path = torch.cat([self.last_mode[None], labels]) if self.draws else labels
        return replace(
            self,
            draws=self.draws + count,
            sums=self.sums + sums,
            sample=sample,
            stride=stride,
            visits=self.visits.scatter_add(1, labels.T, torch.ones_like(labels.T)),
            mode_sums=self.mode_sums + mode_sums,
            last_mode=labels[-1],
            traffic=self.traffic
            + torch.bincount((path[:-1] * modes + path[1:]).flatten(), minlength=modes**2).view(modes, modes),
        )


def joined(of_ranks: list[RunningStatistics]) -> RunningStatistics:
    """All ranks' statistics as one."""
    if len(of_ranks) == 1:
        return of_ranks[0]
    return replace(
        of_ranks[0],
        sums=torch.cat([running.sums for running in of_ranks], 1),
        sample=torch.cat([running.sample for running in of_ranks], 1),
        visits=torch.cat([running.visits for running in of_ranks]),
        mode_sums=reduce(add, (running.mode_sums for running in of_ranks)),
        traffic=reduce(add, (running.traffic for running in of_ranks)),
    )
