"""What warm-up learns beside a mixture, and without which that mixture is of little use."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..support.moved import formerly
from ..support.trees import portable
from ..transforms.transform import IDENTITY, Transform

WORKING = 0.1  # the acceptance below which jumps are of little use, and their importance weights are wild


@portable
@dataclass(frozen=True)
class Annealing:
    """The settings of annealed jumps."""

    steps: int  # leapfrog steps from the mixture to the target
    period: int  # draws for each jump


@portable
@formerly(angles="step_sizes", leaps="leapfrog_steps")
@dataclass(frozen=True)
class HMCSettings:
    """The settings of the gradient move."""

    step_sizes: Tensor  # [K] the angle of one leapfrog step, in each region
    leapfrog_steps: int  # in a trajectory
    log_evidence: float  # a first estimate, about which the bridge is built
    costly: bool  # chains must be long and their draws are costly, so a CPU does better with few
    annealing: Annealing | None = None


@portable
@formerly(sticky="high_weight")
@dataclass(frozen=True)
class JumpBatches:
    """The settings of jumps that are made in batches."""

    jumps: int  # for each slice step
    high_weight: float  # the log R above which a chain gets more slice steps


@portable
@formerly(stride="hmc", hops="batches", cell="domain")
@dataclass(frozen=True)
class Tuning:
    centring: Tensor | None = None  # the coordinates that the mixture is on; see ``Target.centring``
    hmc: HMCSettings | None = None  # None: the slice step
    batches: JumpBatches | None = None  # None: one jump for each slice step
    domain: Any = None  # the one copy that a run's own mixture covers, if it does not cover all; see ``Target.domain``
    transform: Transform = IDENTITY
    transformed: Any = None  # the mixture that the run used under that, of which the user's is only a picture in z


Stride, Hops = HMCSettings, JumpBatches  # as released pickles name them
