"""All that a run needs to go on."""

from dataclasses import dataclass, field

from torch import Tensor

from ..diagnostics.modes import ModeMap
from ..diagnostics.running import RunningStatistics, Tally
from ..warmup.loop import Warmup
from ..warmup.population import Population


@dataclass(frozen=True)
class State:
    """A run between two steps. A step makes a new one, so the last is always whole and can be saved."""

    population: Population
    warmup: Warmup | None  # with the same population; None once sampling has begun
    goal: int  # the kept draws at which to decide whether to stop; 0 leaves the first such number to the plan
    count: int = 0  # steps taken
    transitions: int = 0  # of each chain since warm-up, thinned ones included
    blocks: int = 0
    tally: Tally = field(default_factory=Tally)
    running: RunningStatistics | None = None
    relabelled: RunningStatistics | None = None  # of the same draws in one copy, if the posterior is symmetric
    mode_map: ModeMap | None = None
    history: list[dict] = field(default_factory=list)
    finished: bool = False
    blobs: Tensor | None = None  # [chains, k] where the chains stand
    # What lives outside the state while a step runs:
    generator: Tensor | None = None
    seconds: float = 0.0
    warmup_seconds: float = 0.0
    evaluations: int = 0
    warmup_evaluations: int = 0
    nans: int = 0
    failure: str | None = None
    far_infinity: str | None = None
    faults: dict[str, int] = field(default_factory=dict)
    first_fault: str | None = None

    @property
    def draws(self) -> int:
        return 0 if self.running is None else self.running.draws
