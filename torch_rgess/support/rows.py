"""Finding rows again."""

import torch
from torch import Tensor


def positions(rows: Tensor, among: Tensor) -> Tensor:
    """``[n]``: where each of ``[n, dim]`` rows is in ``[m, dim]``, bit for bit, or -1."""
    if not len(among):
        return torch.full((len(rows),), -1, device=rows.device)
    keys, order = _hashed(among).sort()
    places = order[torch.searchsorted(keys, _hashed(rows)).clamp_max(len(among) - 1)]
    return places.masked_fill((among[places] != rows).any(1), -1)


def _hashed(rows: Tensor) -> Tensor:
    """A hash of each row's bits. Whole numbers wrap round exactly, whatever the order of the sum."""
    bits = rows.contiguous().view(torch.int64 if rows.dtype == torch.float64 else torch.int32).long()
    odd = 2 * torch.arange(rows.shape[1], device=rows.device) + 1
    return ((bits ^ (bits >> 29)) * odd).sum(1)
