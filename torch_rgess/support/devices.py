"""Devices and precision."""

import torch

from ..errors import InputError, first_line


def precise_dtype(device: torch.device) -> torch.dtype:
    """The dtype of chains and mixtures: float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def check_dtype(dtype: torch.dtype | None) -> torch.dtype | None:
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64; got {dtype!r}.")
    return dtype


def check_device(name: str | torch.device) -> torch.device:
    """The named device with its index filled in, or an error if it is not there."""
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        there = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise InputError(
            f"device={str(name)!r} is not available ({first_line(error)}). Use one of: {', '.join(there)}."
        ) from None
    return probe.device
