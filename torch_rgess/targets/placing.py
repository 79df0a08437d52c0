"""Which device a function runs on, found by trying it: an error's text does not tell."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ..errors import first_line
from ..support import devices
from ..support.devices import DeviceError
from .base import Target
from .density import is_numerical

PROBES = (0.37, -0.37, 1.3)  # in turn, until one is not refused for its value
CPU = torch.device("cpu")
Bound = TypeVar("Bound", bound=Target)


def placed(on: Callable[[torch.device], Bound], device: torch.device, named: bool) -> Bound:
    """The target on ``device``; or if it fails there and works on the CPU, on that, unless the user ``named`` it."""
    if device == CPU:
        return on(CPU)
    try:
        target = on(devices.check_device(device))
        if target.opaque or (error := fault_of(target)) is None or fault_of(on(CPU)) is not None:
            return target  # a fault on both is left for the first real call
        raise DeviceError(
            f"The log-density works on the CPU but not on {device} ({first_line(error)}). Move its tensors there, or "
            "use device='cpu'."
        )
    except DeviceError as refusal:
        if named:
            raise
        target = on(CPU)
        target.cautions.append(f"The run used the CPU, since {refusal.reason}.")
        return target


def preferred(example: torch.Tensor | None) -> torch.device:
    """The device to try first for a torch function, given a start if there is one."""
    if example is not None and example.device != CPU:
        return example.device
    return devices.first_gpu() or CPU


def fault_of(target: Target) -> Exception | None:
    """What the target raises at a first call, unless it only refuses the point."""
    for value in PROBES:
        try:
            target.usage.charge(2)
            target.log_prob(target.space.reach.new_full((2, target.dim), value))
            return None
        except Exception as error:
            if not is_numerical(error):
                return error
    return None
