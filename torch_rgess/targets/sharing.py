"""Work that the first rank does for all, while the others evaluate shares of its larger batches."""

from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..support.ranks import Group
from .agreement import StepDown
from .coordinates import Coordinates
from .density import Density

Answer = TypeVar("Answer")
SHARED_WORK = 2**22  # elements in a batch of a torch target, below which two exchanges take longer than it does


def on_first_rank(group: Group, density: Density, work: Callable[[Density], Answer]) -> Answer:
    """Run ``work`` on the first rank, and return its answer on every rank. A ``StepDown`` reaches all too.

    It may spend what the caps leave to all ranks, and its evaluations are then counted to them evenly.
    """
    if group.size == 1:
        return work(density)
    usage, before = density.usage, density.usage.rows
    answer, dropped = None, None
    with usage.within(before + (usage.limit - before) * group.size, usage.deadline):
        if group.rank == 0:
            try:
                answer = work(density.shared_by(_Dispatcher(group)))
            except StepDown as step_down:
                dropped = sorted(step_down.dropped)
            group.gather(None)
        else:
            _serve(group, density)
    rows, shared, dropped = group.gather((usage.rows - before, answer, dropped))[0]
    usage.rows = before + group.share_of(rows)
    if dropped is not None:
        raise StepDown(frozenset(dropped))
    return cast(Answer, answer if group.rank == 0 else shared)  # the first keeps its own objects, and so its graphs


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
