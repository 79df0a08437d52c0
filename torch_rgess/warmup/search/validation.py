"""Which finds count for which component."""

import torch
from torch import Tensor

from ...mixtures.grouping import DIP
from ...mixtures.mixture import Mixture
from ..context import Context

WALKABLE = 2.5  # tilted walks walk through such a dip in the log-density
SPIKE = 4.0  # the log-density by which a component must stand above another's draws, to be a find of its own


def shared_finds(context: Context, mixture: Mixture, walking: bool = False) -> tuple[Tensor, Tensor]:
    """The mode of each component, ``[K]``, and ``[K, K]``: 1 where a find of the second is one of the first too.

    Whoever found one component has found its whole mode, except for a spike that stands far above it. A component's
    mean may lie as low as a typical draw, d/2 below the maximum.

    With ``walking``, a mode reaches as far as tilted walks would go. It always does in a thrifty search, which has no
    tempering to show that a maximum is a bump on a known mode.
    """
    modes = context.modes_of(mixture, WALKABLE if walking or context.thrifty else DIP)
    heights = context.density.explore(mixture.means)
    shared = (modes[:, None] == modes) & (heights[:, None] < heights + SPIKE + context.dim / 2)
    return modes, (shared | torch.eye(len(modes), dtype=torch.bool, device=modes.device)).to(heights)


def earliest(shared: Tensor, found_in: Tensor) -> Tensor:
    return found_in.masked_fill(shared == 0, found_in.max()).amin(1)
