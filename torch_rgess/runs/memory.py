"""Keeping a run's draws in memory, where it has no folder."""

import math
import mmap

import torch
from torch import Tensor

from ..engine.observer import Observer, Step
from ..engine.state import State
from ..results.draws import HeldDraws
from ..support.ranks import Group

PARTS = 16  # runs of chains. One at a time is copied, so the draws are never held twice
SMALL = 2**20  # bytes, up to which a part is not worth pages of its own


class InMemory(Observer):
    def __init__(self, group: Group) -> None:
        self.group, self.count = group, 0
        self.fields: dict[str, list[Tensor]] = {}  # each part is [chains, draws, ...], with room for more draws

    def keep(self, step: Step) -> None:
        if step.record is None:
            return
        start, self.count = self.count, step.state.draws
        for name, values in step.record.items():
            pieces = values.tensor_split(PARTS)
            parts = self.fields.setdefault(name, [piece[:, :0] for piece in pieces])
            for number, piece in enumerate(pieces):
                if parts[number].shape[1] < self.count:
                    parts[number] = _grown(parts[number][:, :start], max(step.state.goal, self.count))
                parts[number][:, start : self.count] = piece

    def draws(self, state: State) -> HeldDraws:
        """All ranks' chains."""
        fields = {}
        for name in list(self.fields):
            parts = [part[:, : self.count] for part in self.fields.pop(name)]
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
