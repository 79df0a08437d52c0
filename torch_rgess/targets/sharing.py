"""Work that the first rank does for all, while the others evaluate shares of its larger batches."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..support.ranks import Group
from .coordinates import Coordinates
from .density import Density

Answer = TypeVar("Answer")
SHARED_WORK = 2**22  # elements in a batch of a torch target, below which two exchanges take longer than it does


def on_first_rank(group: Group, density: Density, work: Callable[[Density], Answer]) -> Answer:
    """Run ``work`` on the first rank, and return its answer on every rank.

    It may spend what the caps leave to all ranks, and its evaluations are then counted to them evenly.
    """
    if group.size == 1:
        return work(density)
    usage, before = density.usage, density.usage.rows
    with usage.within(before + (usage.limit - before) * group.size, usage.deadline):
        if group.rank == 0:
            answer = work(density.shared_by(_Dispatcher(group)))
            group.gather(None)
            group.gather((rows := usage.rows - before, answer))
        else:
            _serve(group, density)
            rows, answer = group.gather(None)[0]  # type: ignore[misc]
    usage.rows = before + group.share_of(rows)
    return answer


class _Dispatcher:
    """Evaluates a batch on all ranks, if that is worth the exchanges."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.sent: Coordinates | None = None

    def __call__(self, density: Density, z: Tensor, gradient: bool) -> Tensor | None:
        costly = not density.target.traceable or len(z) * density.cost.work >= SHARED_WORK
        if len(z) < self.group.size or not costly:
            return None
        coordinates, self.sent = None if density.coordinates is self.sent else density.coordinates, density.coordinates
        self.group.gather((z, gradient, coordinates))
        own = density.computed(z[self.group.rows_of(len(z))], gradient)
        parts, counts = zip(*self.group.gather((own, 0)), strict=True)
        density.usage.rows += sum(counts)
        return torch.cat(parts)


def _serve(group: Group, density: Density) -> None:
    """Evaluate this rank's rows of each batch that the first rank sends, until it sends None."""
    while (order := group.gather(None)[0]) is not None:
        z, gradient, coordinates = order
        density, before = density if coordinates is None else density.under(coordinates), density.usage.rows
        own = density.computed(z[group.rows_of(len(z))], gradient)
        group.gather((own, density.usage.rows - before))
        density.usage.rows = before
