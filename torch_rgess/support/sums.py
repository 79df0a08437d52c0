"""Sums that a GPU repeats bit for bit. Its own cumsum and index_add of floats add in an order that varies."""

import torch
from torch import Tensor

from . import devices
from .chunks import chunks

FEW_LABELS, ONE_HOT_ELEMENTS = 256, 2**24


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """The cumulative sum of finite values, none negative. On a GPU it is in whole numbers of 2⁻⁶⁰ of the total."""
    if not devices.is_accelerator(values.device):
        return values.cumsum(dim)
    unit = values.sum(dim, keepdim=True).clamp_min(1e-280) * 2.0**-60
    return (values / unit).long().cumsum(dim) * unit


def sum_by(labels: Tensor, values: Tensor, size: int | None = None) -> Tensor:
    """Sum the rows of ``values`` that share a label."""
    size = int(labels.max()) + 1 if size is None else size
    totals = values.new_zeros((size, *values.shape[1:]))
    if not (devices.is_accelerator(values.device) and values.is_floating_point()):
        return totals.index_add_(0, labels, values)
    if size > FEW_LABELS:
        return totals.index_put_((labels,), values, accumulate=True)
    # That one adds a label's rows one after another. With few labels a product is far faster.
    names = torch.arange(size, device=labels.device)[:, None]
    for some, rows in chunks(labels, values, rows=ONE_HOT_ELEMENTS // size):
        totals += torch.tensordot((some == names).to(rows), rows, 1)
    return totals


def middle(values: Tensor, dim: int) -> Tensor:
    """The lower median. torch's also returns where it is, which its deterministic mode refuses on a GPU."""
    return values.sort(dim).values.select(dim, (values.shape[dim] - 1) // 2)
