"""What the driver tells its observers, and the simplest of them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..diagnostics.report import Report
from ..kernels.schedules import Block
from ..support.ranks import Group

if TYPE_CHECKING:
    from .drawing import State


class Step(NamedTuple):
    stage: str  # the warm-up stage that ran, or "done" for a block of draws
    state: "State"  # after it
    block: Block | None
    record: dict[str, Tensor] | None  # what is kept of the block, [chains, draws, ...]


class Observer:
    """Nothing that an observer does, or when, may change the draws."""

    def keep(self, step: Step) -> None:
        """Store the step's draws. The step counts as done only once every observer has."""

    def wants_report(self, step: Step) -> bool:
        """A report costs time, and all ranks' attention, so it is made only on request and at the end."""
        return False

    def observe(self, step: Step, report: Report | None) -> None:
        """Called after every step, on every rank."""

    def abort(self, state: "State", report: Callable[[], Report | None]) -> None:
        """The run is ending with an exception; ``state`` is the last whole one. Other ranks may be gone."""


class HeldDraws:
    def __init__(self, fields: dict[str, Tensor]) -> None:
        self.fields = fields

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        return self.fields[name][chains, ::thin]

    def __len__(self) -> int:
        return self.fields["log_prob"].shape[1]


class InMemory(Observer):
    def __init__(self) -> None:
        self.records: list[dict[str, Tensor]] = []

    def keep(self, step: Step) -> None:
        if step.record is not None:
            self.records.append(step.record)

    def joined(self, group: Group) -> HeldDraws:
        """All ranks' chains. Each block is freed as it is copied."""
        total = sum(record["log_prob"].shape[1] for record in self.records)
        fields = {name: part.new_empty(len(part), total, *part.shape[2:]) for name, part in self.records[0].items()}
        while self.records:
            record = self.records.pop()
            count = record["log_prob"].shape[1]
            for name, part in record.items():
                fields[name][:, total - count : total] = part
            total -= count
        if group.size > 1:
            ranks = group.gather(fields)
            fields = {name: torch.cat([rank[name].cpu() for rank in ranks]) for name in fields}
        return HeldDraws(fields)
