"""Fewer draws, spread evenly over the chains and along them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..support.memory import check_memory
from .draws import Draws, HeldDraws

FEWER = "Use fewer draws, as in result.subsample(4000)."
LEAST_DRAWS = 8  # in each chain of a subsample, so that ArviZ can still estimate an autocorrelation

Places = tuple[Tensor, Tensor]
"""Numbers of chains and of draws, which broadcast to ``[chain, draw]``."""


def evenly(count: int, total: int) -> Tensor:
    """``count`` different numbers below ``total``, each in the middle of its share."""
    return (2 * torch.arange(count, device="cpu") + 1) * total // (2 * count)


def grid(count: int, chains: int, draws: int) -> Places:
    """About ``count`` places, the same draws of several chains."""
    each = min(max(-(-count // chains), LEAST_DRAWS), draws, count)
    return evenly(min(round(count / each), chains), chains)[:, None], evenly(each, draws)[None]


def scattered(count: int, chains: int, draws: int) -> Places:
    """Exactly ``count`` places, as one chain."""
    flat = evenly(count, chains * draws)[None]
    return flat // draws, flat % draws


def picked(draws: Draws, places: Places, names: Iterable[str]) -> HeldDraws:
    """These fields at these places. No field is ever in memory as a whole."""
    chains, numbers = torch.broadcast_tensors(*places)
    fields: dict[str, Tensor] = {}
    for name in names:
        first = 0
        for block in draws.blocks(name):
            if name not in fields:
                check_memory(chains.numel() * block[0, 0].nbytes, f"Keeping {chains.numel():,} draws of {name}", FEWER)
                fields[name] = block.new_empty(*chains.shape, *block.shape[2:])
            here = (first <= numbers) & (numbers < first + block.shape[1])
            fields[name][here] = block[chains[here], numbers[here] - first]
            first += block.shape[1]
    return HeldDraws(fields)
