"""One formula for NumPy, PyTorch and JAX."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

SHARED = ("exp", "log", "log1p", "logaddexp", "sqrt", "sin", "cos", "concatenate")


def backend(name: str, device: str = "cpu", dtype: torch.dtype = torch.float32) -> SimpleNamespace:
    """Each library's own fastest form of the few functions needed, in its default precision."""
    xp: Any = np
    array: Any = np.asarray
    logsumexp, logsigmoid = np.logaddexp.reduce, lambda x: np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))
    if name == "torch":
        xp, logsumexp, logsigmoid = torch, torch.logsumexp, torch.nn.functional.logsigmoid

        def array(values: Any) -> torch.Tensor:
            return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

    elif name == "jax":
        import jax

        xp, array, logsumexp, logsigmoid = jax.numpy, jax.numpy.asarray, jax.nn.logsumexp, jax.nn.log_sigmoid
    shared = {function: getattr(xp, function) for function in SHARED}
    return SimpleNamespace(array=array, logsumexp=logsumexp, logsigmoid=logsigmoid, **shared)
