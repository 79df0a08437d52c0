"""Validation of a maximum: which other finds count as finding it again."""

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...targets.density import Density
from ..weigh import modes_of

SPIKE = 4.0  # the log-density by which a component must stand above another's draws, to be a find of its own


def shared_finds(mixture: Mixture, density: Density, dip: float) -> tuple[Tensor, Tensor]:
    """The mode of each component, ``[K]``, and ``[K, K]``: 1 where a find of the second is one of the first too.

    Whoever found one component has found its whole mode, except for a spike that stands far above it. A component's
    mean may lie as low as a typical draw, d/2 below the maximum.
    """
    modes, heights = modes_of(mixture, density, dip), density.changed(within_domain=False).explore(mixture.means)
    shared = (modes[:, None] == modes) & (heights[:, None] < heights + SPIKE + mixture.dim / 2)
    return modes, (shared | torch.eye(len(modes), dtype=torch.bool, device=modes.device)).to(heights)


def earliest(shared: Tensor, found_in: Tensor) -> Tensor:
    """For each component, the first round of the finds that count for it."""
    return found_in.masked_fill(shared == 0, found_in.max()).amin(1)
