"""What the driver tells its observers."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..diagnostics.report import Report
from ..kernels.schedules import Block
from .state import State


class Step(NamedTuple):
    stage: str  # the warm-up stage that ran, or "sample"
    state: State  # after it
    block: Block | None
    record: dict[str, Tensor] | None  # what is kept of the block, [chains, draws, ...]
    metrics: dict[str, float]  # of a step of warm-up


class Observer:
    """Is told of each step of a run. Nothing that it does, or when, may change the draws."""

    def keep(self, step: Step) -> None:
        """Store the step's draws. The step counts as done only once every observer has."""

    def wants_report(self, step: Step) -> bool:
        """Whether it wants a report after this step. One costs time on all ranks, so it is made only on request."""
        return False

    def observe(self, step: Step, report: Report | None) -> None:
        """Called after every step, on every rank."""

    def abort(self, state: State, report: Callable[[], Report | None]) -> None:
        """The run is ending with an exception; ``state`` is the last whole one. Other ranks may be gone."""
