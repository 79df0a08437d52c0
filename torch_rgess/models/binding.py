"""From a model and its arguments to its joint density, on a device and in a precision that suit them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import InputError, first_line
from ..support.precision import in_double, loses_digits
from ..support.randomness import borrowed, make_generator
from ..targets.interceptors import NanForFailure
from .batching import Batching
from .data_device import device_of_data
from .handler import AS_TENSOR, is_foreign, unvalidated
from .joint import Joint
from .masked_latents import without_masked
from .sites import inspect_model, widest

WithArguments = Callable[[Sequence[Any], Mapping[str, Any]], Callable[[], Any]]


def bind_joint(
    source: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    device: torch.device | None,
    dtype: torch.dtype | None,
) -> tuple[Joint, torch.device, WithArguments]:
    """The joint density; where its data are; and the model at other arguments, on that device and in its precision."""
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    if device is not None:
        args, kwargs = _on(device, (args, kwargs))
    with unvalidated(), borrowed(make_generator(0, torch.device("cpu"))), torch.no_grad():
        data_device = device_of_data(partial(source, *args, **kwargs), tensors, device)
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.get_default_dtype()]
    like = torch.zeros((), dtype=torch.float64, device=data_device)

    def model(args: Sequence[Any] = args, kwargs: Mapping[str, Any] = kwargs) -> Any:
        # Tensors that the model makes without naming a device must land beside its data.
        with data_device if data_device != torch.get_default_device() else contextlib.nullcontext():
            return source(*args, **kwargs)

    def joint_of(model: Callable[[], Any], dtype: torch.dtype | None) -> Joint:
        joint = Joint(model, inspect_model(model, dtype, like.to(widest(floats))))
        return Joint(model, without_masked(joint, like)) if joint.structure.masks else joint

    with unvalidated(), borrowed(make_generator(0, data_device)), torch.no_grad(), NanForFailure(), Batching():
        try:
            joint = joint_of(model, dtype)
        except (TypeError, AttributeError, ValueError, KeyError) as error:
            foreign = next(filter(is_foreign, tree_leaves((args, kwargs))), None)
            if isinstance(error, InputError) or (foreign is None and not _names_numpy(error)):
                raise
            kind = "NumPy or pandas" if foreign is None else type(foreign).__name__
            raise InputError(
                f"The model raised {first_line(error)}. Its data include {kind} values. {AS_TENSOR}"
            ) from error
        far = joint.structure.far or any(map(loses_digits, [*tensors, *joint.structure.data.values()]))
        if far and dtype != torch.float32:
            # It may multiply by float32 matrices of its own. The verdict then says if float32 was too coarse.
            with contextlib.suppress(RuntimeError):
                joint = joint_of(in_double(model), torch.float64)

    def with_arguments(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Callable[[], Any]:
        return partial(joint.model, *((args, kwargs) if device is None else _on(device, (args, kwargs))))

    return joint, data_device, with_arguments


def _on(device: torch.device, tree: Any) -> Any:
    return tree_map(lambda leaf: leaf.to(device) if isinstance(leaf, Tensor) else leaf, tree)


def _names_numpy(error: Exception) -> bool:
    return any(word in str(error) for word in ("numpy.ndarray", "Series", "DataFrame"))
