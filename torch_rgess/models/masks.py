"""Which elements of a site count toward the log-density."""

from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Independent

from .handler import Message


def mask_of(site: Message) -> Tensor | bool:
    """A site's mask over its innermost distribution's batch, from ``poutine.mask`` and ``.mask`` together."""
    distribution, mask = site["fn"], True if site["mask"] is None else site["mask"]
    while isinstance(distribution, MaskedDistribution | Independent):
        if isinstance(distribution, MaskedDistribution):
            mask = _both(mask, distribution._mask)
        elif isinstance(mask, Tensor):
            mask = padded(mask, mask.dim() + distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return mask


def is_masked_out(site: Message) -> bool:
    """Whether the site adds nothing to the log-density: a deterministic value or a flat prior."""
    return mask_of(site) is False


def padded(mask: Tensor, dims: int) -> Tensor:
    """Add axes on the right of a mask, for those of an event."""
    return mask.reshape([*mask.shape, *[1] * (dims - mask.dim())])


def filled(values: Tensor) -> Tensor:
    """Replace each NaN by a value that is there. A mask hides a NaN from the density, but not from its gradient."""
    flat = values.reshape(-1)
    return torch.where(values.isnan(), flat.gather(0, flat.isnan().byte().argmin(0, keepdim=True))[0], values)


def _both(first: Any, second: Any) -> Tensor | bool:
    return False if first is False or second is False else first & second
