"""Keeping a run's draws in memory, where it has no folder."""

import math
import mmap
from dataclasses import replace

import torch
from torch import Tensor

from ..engine.observer import Observer, Step
from ..engine.plan import Plan
from ..engine.state import State
from ..errors import InputError
from ..results.draws import Draws, HeldDraws
from ..support.ranks import Group
from ..targets.density import Density

PARTS = 16  # runs of chains. One at a time is copied, so the draws are never held twice
SMALL = 2**20  # bytes, up to which a part is not worth pages of its own


class InMemory(Observer):
    def __init__(self, group: Group) -> None:
        self.group, self.count = group, 0
        self.fields: dict[str, list[Tensor]] = {}  # each part is [chains, draws, ...], with room for more draws

    def keep(self, step: Step) -> None:
        if step.record is None:
            return
        self._add(step.record, step.state.goal)

    def continuing(self, state: State, draws: Draws, plan: Plan, density: Density) -> State:
        """Take up an earlier run's draws, once this is shown to be its target. Returns the state to go on from."""
        if (how := state.population.fingerprint.change(density)) is not None:
            raise InputError(f"The target or its data has changed since the fit: {how}. Restore them, or fit again.")
        fields = {name: draws.read(name) for name in draws.names()}
        own = self.group.rows_of(len(fields["log_prob"]))
        self._add({name: values[own] for name, values in fields.items()}, plan.length.first)
        return replace(state, goal=0, finished=False)

    def _add(self, record: dict[str, Tensor], goal: int) -> None:
        start, self.count = self.count, self.count + record["log_prob"].shape[1]
        for name, values in record.items():
            pieces = values.tensor_split(PARTS)
            parts = self.fields.setdefault(name, [piece[:, :0] for piece in pieces])
            for number, piece in enumerate(pieces):
                if parts[number].shape[1] < self.count:
                    parts[number] = _grown(parts[number][:, :start], max(goal, self.count))
                parts[number][:, start : self.count] = piece

    def draws(self, state: State) -> HeldDraws:
        """All ranks' chains."""
        fields = {}
        for name in list(self.fields):
            parts = [part[:, : state.draws] for part in self.fields.pop(name)]
            fields[name] = self.group.join_on_host(parts)
        return HeldDraws(fields)


def _grown(rows: Tensor, length: int) -> Tensor:
    """A larger buffer, in pages of its own that cost nothing until written and go back to the system when freed."""
    shape = len(rows), length, *rows.shape[2:]
    if (size := math.prod(shape) * rows.element_size()) <= SMALL:
        grown = rows.new_empty(shape)
    else:
        try:
            grown = torch.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=rows.dtype).view(shape)
        except OSError as error:
            raise MemoryError(str(error)) from None
    grown[:, : rows.shape[1]] = rows
    return grown
