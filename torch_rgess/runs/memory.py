"""Keeping a run's draws in memory, where it has no folder."""

from torch import Tensor

from ..engine.observer import Observer, Step
from ..engine.state import State
from ..results.draws import HeldDraws
from ..support.ranks import Group


class InMemory(Observer):
    def __init__(self, group: Group) -> None:
        self.group = group
        self.records: list[dict[str, Tensor]] = []

    def keep(self, step: Step) -> None:
        if step.record is not None:
            self.records.append(step.record)

    def draws(self, state: State) -> HeldDraws:
        """All ranks' chains. Each block is freed as it is copied."""
        total = sum(record["log_prob"].shape[1] for record in self.records)
        fields = {name: part.new_empty(len(part), total, *part.shape[2:]) for name, part in self.records[0].items()}
        while self.records:
            record = self.records.pop()
            count = record["log_prob"].shape[1]
            for name, part in record.items():
                fields[name][:, total - count : total] = part
            total -= count
        if self.group.size > 1:
            fields = {name: self.group.join_on_host(fields.pop(name)) for name in list(fields)}
        return HeldDraws(fields)
