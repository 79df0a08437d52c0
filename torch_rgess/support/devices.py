"""Devices and precision."""

import torch

from ..errors import InputError, first_line


class DeviceError(InputError):
    """The target holds tensors that are not on the device that was asked for."""


def is_accelerator(device: torch.device) -> bool:
    """Whether launches and host reads are the cost there, and rows are nearly free."""
    return device.type != "cpu"


def check_dtype(dtype: torch.dtype | None) -> torch.dtype | None:
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64; got {dtype!r}.")
    return dtype


def check_device(name: str | torch.device) -> torch.device:
    """The named device with its index filled in, or an error if it is not there or will not do."""
    if str(name).startswith("mps"):
        raise InputError(
            "Apple's MPS has neither float64 nor eigh, which warm-up needs. Use device='cpu', with the target's "
            "tensors and init there too."
        )
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        there = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise InputError(
            f"device={str(name)!r} is not available ({first_line(error)}). Use one of: {', '.join(there)}."
        ) from None
    return probe.device


def first_gpu() -> torch.device | None:
    return check_device("cuda") if torch.cuda.is_available() else None
