"""What warm-up learns beside a mixture, and without which that mixture is of little use."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..support.graphs.arguments import Graphable
from ..support.trees import portable

WORKING = 0.1  # the acceptance below which jumps are of little use, and their importance weights are wild


@portable
@dataclass(frozen=True)
class Stride(Graphable):
    """The settings of the gradient move."""

    angles: Tensor  # [K] of one leap, in each region
    leaps: int  # in a trajectory
    log_evidence: float  # a first estimate, about which the bridge is built
    costly: bool  # chains must be long and their draws are dear, so a CPU does better with few


@portable
@dataclass(frozen=True)
class Hops:
    """The settings of jumps that are made in batches."""

    jumps: int  # for each slice step
    sticky: float  # the log R above which a chain gets more slice steps


@portable
@dataclass(frozen=True)
class Tuning:
    centring: Tensor | None = None  # the coordinates that the mixture is on; see ``Target.centring``
    stride: Stride | None = None  # None: the slice step
    hops: Hops | None = None  # None: one jump for each slice step
    cell: Any = None  # the one copy that a run's own mixture covers, if it does not cover all; see ``Target.cell``
