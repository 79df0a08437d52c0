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


class InMemory(Observer):
    def __init__(self, group: Group) -> None:
        self.group, self.count = group, 0
        self.fields: dict[str, list[Tensor]] = {}  # each part is [draws, chains, ...], with room for more draws

    def keep(self, step: Step) -> None:
        if step.record is None:
            return
        start, self.count = self.count, step.state.draws
        for name, values in step.record.items():
            pieces = values.transpose(0, 1).tensor_split(PARTS, 1)
            parts = self.fields.setdefault(name, [piece[:0] for piece in pieces])
            for number, piece in enumerate(pieces):
                if len(parts[number]) < self.count:
                    parts[number] = _grown(parts[number][:start], max(step.state.goal, self.count))
                parts[number][start : self.count] = piece

    def draws(self, state: State) -> HeldDraws:
        """All ranks' chains."""
        fields = {}
        for name in list(self.fields):
            parts = [part[: self.count].transpose(0, 1) for part in self.fields.pop(name)]
            fields[name] = self.group.join_on_host(parts)
        return HeldDraws(fields)


def _grown(rows: Tensor, length: int) -> Tensor:
    """In pages of its own, which cost nothing until they are written, and go back to the system when they are freed."""
    shape = length, *rows.shape[1:]
    if not math.prod(shape):
        return rows.new_empty(shape)
    try:
        pages = mmap.mmap(-1, math.prod(shape) * rows.element_size(), access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError(str(error)) from None
    grown = torch.frombuffer(pages, dtype=rows.dtype).view(shape)
    grown[: len(rows)] = rows
    return grown
