"""The blobs of kept draws, from the calls that were made for them."""

import torch
from torch import Tensor

from ..support.rows import positions
from ..targets.base import Calls
from ..targets.density import Density


def blobs_at(density: Density, z: Tensor, calls: list[Calls]) -> Tensor:
    """The blobs at ``[n, dim]`` points. One that is not among the calls, such as a symmetric copy, is evaluated."""
    count = density.target.blobs or 0
    known = torch.cat([z[:0], *(each.z for each in calls)])
    blobs = torch.cat([z.new_zeros(0, count), *(each.blobs.to(z) for each in calls)])
    places = positions(z, known)
    if len(missing := z[places < 0]):
        first, copy_of = positions(missing, missing).unique(return_inverse=True)
        places[places < 0] = len(blobs) + copy_of
        blobs = torch.cat([blobs, density.blobs(missing[first.clamp_min(0)])])
    return blobs[places]
