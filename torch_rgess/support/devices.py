"""Devices and precision."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import InputError, first_line

Value = TypeVar("Value")


class DeviceError(InputError):
    """The device cannot be opened, or the target holds tensors that are elsewhere. ``reason`` follows "since"."""

    def __init__(self, message: str, reason: str = "the target's own tensors are not on the GPU") -> None:
        super().__init__(message)
        self.reason = reason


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
        raise DeviceError(
            f"device={str(name)!r} is not available ({first_line(error)}). Use one of: {', '.join(there)}.",
            f"the GPU could not be opened ({first_line(error)})",
        ) from None
    return probe.device


def first_gpu() -> torch.device | None:
    """The GPU to try, if there is one. It is not opened, and may yet prove busy."""
    return torch.device("cuda") if torch.cuda.is_available() else None


def gpu_in_use() -> torch.device | None:
    """The current GPU, if this process has opened one. Until it has, none of the user's tensors can lie there."""
    return torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_initialized() else None


def moved(value: Value, device: torch.device) -> Value:
    """A deep copy of any object, with its tensors on ``device``. Those that are there already are shared."""
    with _ForEachCopied(lambda tensor: tensor.detach().to(device)):
        return copy.deepcopy(value)


def device_of(value: object) -> torch.device:
    """The first device other than the CPU on which an object holds a tensor; else the CPU."""
    found: list[torch.device] = []
    with suppress(TypeError, RuntimeError), _ForEachCopied(lambda tensor: found.append(tensor.device)):
        copy.deepcopy(value)
    return next((each for each in found if each.type != "cpu"), torch.device("cpu"))


class _ForEachCopied(TorchFunctionMode):
    """Calls a function in place of each tensor's deep copy."""

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.function = function

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        return self.function(args[0]) if func is Tensor.__deepcopy__ else func(*args, **(kwargs or {}))
