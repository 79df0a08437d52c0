"""The device of a model: where its data are, whether they are its arguments or it closes over them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ..support import devices
from ..support.devices import DeviceError


def device_of_data(model: Callable[[], Any], arguments: list[Tensor], named: torch.device | None) -> torch.device:
    """The device on which a model's data lie, or an error if they are on several.

    ``arguments`` have been moved to a ``named`` device already. What the model closes over cannot be.
    """
    cpu, default = torch.device("cpu"), torch.get_default_device()
    if named is None and (away := [each.device for each in arguments if each.device != cpu]):
        return devices.check_device(away[0])
    if named == cpu or (named is None and default == cpu and devices.gpu_in_use() is None):
        return cpu
    found = data_devices(model, named or default)
    if named is not None and cpu in found:
        raise DeviceError(
            f"The model holds tensors on the CPU that are not its arguments, so it cannot run on {named}. Move them "
            "there, pass them as arguments, or use device='cpu'."
        )
    if named is not None or (default != cpu and (cpu in found or arguments)):
        return named or cpu
    return devices.check_device(next((each for each in found if each != cpu), default))


def data_devices(model: Callable[[], Any], default: torch.device) -> list[torch.device]:
    """Where one run reads tensors that it did not make, and which devices clash. A CPU scalar goes anywhere."""
    # A model that fails, as it will if they are not on ``default``, has shown them by then.
    with contextlib.suppress(Exception), default, _OutsideTensors() as strangers:
        poutine.block(poutine.trace(model).get_trace)().compute_log_prob()
    return list(strangers.devices)


class _OutsideTensors(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.made: dict[int, Tensor] = {}  # kept alive, so that no id is used twice
        self.devices: dict[torch.device, None] = {}  # in order

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        places = {each.device for each in given if each.dim() or each.device.type != "cpu"}
        strange = [each.device for each in given if id(each) not in self.made and each.device in places]
        self.devices |= dict.fromkeys(each for each in strange if each.type != "cpu")
        try:
            result = func(*args, **(kwargs or {}))
        except RuntimeError:
            # Only now do CPU tensors count: one that serves as an index, or is moved, does not tie the model down.
            self.devices |= dict.fromkeys(places if len(places) > 1 else ())
            raise
        self.made |= {id(each): each for each in tree_leaves(result) if isinstance(each, Tensor)}
        return result
