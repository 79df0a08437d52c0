"""What a function does that a CUDA graph cannot hold. A capture that fails is costly to undo, so this comes first."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
# Most of the linear algebra asks the host whether it worked, or runs there in part. These do neither.
SOLVERS = ("linalg", "cholesky", "lu_", "geqrf", "ormqr", "matrix_exp")
PLAIN_SOLVERS = {"linalg_vector_norm", "linalg_cross", "linalg_solve_triangular", "linalg_cholesky_ex"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def hazard(op: Any, args: Sequence, kwargs: dict[str, Any], result: Any) -> str | None:
    """Words to follow "it", if the operation waits for the device or brings it data from the host."""
    name = op.overloadpacket.__name__
    if op is aten.lift_fresh.default:
        return "makes a tensor from Python numbers, as torch.tensor or a list in an index does"
    tensors = [each for each in tree_leaves((args, kwargs, result)) if isinstance(each, Tensor)]
    moves = name in ("_to_copy", "copy_")  # elsewhere a CPU scalar travels with the launch
    if len({each.device for each in tensors if moves or each.dim() or each.device.type != "cpu"}) > 1:
        return f"copies between devices in {name}"
    if name in INDEXING:
        masked = any(each is not None and each.dtype in (torch.bool, torch.uint8) for each in args[1])
        return "indexes by a mask, whose count the host must read" if masked else None
    if name.lstrip("_").startswith(SOLVERS) and name not in PLAIN_SOLVERS:
        return f"calls {name.lstrip('_')}, which waits for the device"
    if torch.Tag.data_dependent_output in op.tags or name in ("item", "is_nonzero"):
        return "reads a value on the host, as an if does, or a distribution without validate_args=False"
    if torch.Tag.dynamic_output_shape in op.tags and kwargs.get("output_size") is None:
        return f"calls {name}, whose size the host must read"
    return None


class Inspection(TorchDispatchMode):
    """Lets everything run. Notes the first hazard, and the tensors that were read but made elsewhere."""

    def __init__(self) -> None:
        super().__init__()
        self.hazard: str | None = None
        self.outside: dict[int, Tensor] = {}
        self._made: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.outside |= {key: each for key, each in _memories((args, kwargs)) if key not in self._made}
        result = op(*args, **kwargs)
        self._made.update(key for key, _ in _memories(result))
        self.hazard = self.hazard or hazard(op, args, kwargs, result)
        return result


def _memories(tree: Any) -> list[tuple[int, Tensor]]:
    dense = (each for each in tree_leaves(tree) if isinstance(each, Tensor) and each.layout == torch.strided)
    return [(each.untyped_storage()._cdata, each) for each in dense]
