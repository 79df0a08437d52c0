"""What is known of a tensor while a program is built."""

from dataclasses import dataclass

from torch import Tensor, fx

from .recording import Size

Shape = tuple[int | Size, ...]


@dataclass(eq=False)
class Value:
    shape: Shape
    like: Tensor  # of the same dtype and device; if ``fixed``, the value itself
    node: fx.Node | None
    fixed: bool = False  # the same in every call
    core: "Value | None" = None  # a smaller tensor that this one only repeats

    @classmethod
    def of(cls, tensor: Tensor) -> "Value":
        tensor = tensor.detach()
        core = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
        return cls(tuple(tensor.shape), tensor, None, True, None if core.shape == tensor.shape else cls.of(core))
