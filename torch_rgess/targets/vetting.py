"""The first calls of a target, before any long work. The usual mistakes get advice."""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, first_line
from .density import Density
from .function import FunctionTarget
from .gradient_check import check_gradient
from .interceptors import Meter
from .measuring import measure

POINTS = 5  # for a black box that is called point by point
NOISE = 0.05  # in the log-density. Less than this, as an adaptive solver may leave, changes densities by under 5%
STEADY = (
    "It must be deterministic: look for random numbers, for data that it changes in place, and for a module with "
    "dropout or batch normalisation, which needs .eval()."
)
ABOUT_DTYPES = re.compile(r"same dtype|scalar type|dtype Float|\b(Float|Double)\b.*\b(Float|Double)\b")
_ABOUT_SHAPES = re.compile(r"size|shape|dimension|out of bounds|unpack|broadcast|too many indices", re.IGNORECASE)


def vet(density: Density, z: Tensor) -> None:
    """Call the target on a few rows, check how it behaves, and measure it."""
    z = z.nan_to_num(0.0, 0.0, 0.0)
    target = density.target
    rows = POINTS if target.pointwise and target.opaque else Meter.ROWS
    # A batch as tall as it is wide would hide a sum over the wrong axis.
    z = z[torch.arange(rows - (target.dim == rows), device=z.device) % len(z)]
    together = _first_call(density, z)
    finite = together.isfinite()
    span = together[finite].max() - together[finite].min() if finite.any() else 0.0
    # Far from the mode, an error in proportion to the fall of the log-density does no harm.
    check_steady(density, z, together, slack=1e-3 * span)
    if not (target.pointwise and target.opaque):
        _check_rows(density, z, together, span)
    measure(density, z[finite] if finite.any() else z)
    if target.gives_gradient and density.differentiable:
        check_gradient(density, z[finite] if finite.any() else z)


def _check_rows(density: Density, z: Tensor, together: Tensor, span: Tensor | float) -> None:
    """Raise on a gross dependence on other rows, which would derail the search before the reference sees it."""
    finite = together.isfinite()
    again, size = density(z.flip(0)[:-1]).flip(0), together[1:].abs()
    # Rounding differs with the batch's size, by far more than a step if the sums are ill-conditioned.
    rounding = (0.02 * span + 1e4 * torch.finfo(density.target.value_dtype).eps * size).minimum(0.02 * size)
    differs = ((again - together[1:]).abs() > NOISE + rounding) & finite[1:]
    if differs.sum() > finite.sum() / 2:
        raise InputError(
            f"The log-density gave two values at {density.show(z[1:][differs][:1])}. It must be deterministic, and "
            "each row's value must depend on that row alone: look for a sum or mean with no axis, or for a module "
            "with batch normalisation, which needs .eval()."
        )


def unsteady(first: Tensor, second: Tensor, dtype: torch.dtype, slack: Tensor | float = 0.0) -> Tensor:
    """Which rows of one batch differ between two calls, by more than the order of a GPU's sums can explain."""
    gap = (first - second).abs()
    return gap.isfinite() & (gap > NOISE + slack + 32 * torch.finfo(dtype).eps * first.abs())


def check_steady(density: Density, z: Tensor, first: Tensor, slack: Tensor | float = 0.0) -> None:
    """Raise if a second call gives other values than ``first``, which is from a call on this very batch."""
    second = density(z)
    differs = unsteady(first, second, density.target.value_dtype, slack)
    if differs.sum() > first.isfinite().sum() / 2:
        values = f"{float(first[differs][0]):.10g} and {float(second[differs][0]):.10g}"
        raise InputError(f"The log-density gave two values, {values}, at {density.show(z[differs][:1])}. {STEADY}")


def _first_call(density: Density, z: Tensor) -> Tensor:
    target = density.target
    try:
        return density(z)
    except (RuntimeError, IndexError, ValueError, TypeError, AttributeError, AssertionError) as error:
        ours = isinstance(error, InputError)
        if (advice := _other_convention(density, z)) is None:
            if ours:
                raise
            if ABOUT_DTYPES.search(str(error)):
                advice = f"It got {target.dtype} points: pass dtype= to match your tensors."
            elif _ABOUT_SHAPES.search(str(error)):
                advice = f"It got a batch of shape [n, dim] = {list(z.shape)}: check dim, and that it takes a batch."
            else:
                raise
        if ours:
            raise InputError(f"{error} {advice}") from None
        raise InputError(f"The log-density raised {first_line(error)}. {advice}") from error


def _other_convention(density: Density, z: Tensor) -> str | None:
    """Advice, if a function that fails on a batch of tensors works on something else."""
    target = density.target
    if not isinstance(target, FunctionTarget) or target.opaque:
        return None
    x, function = target.wrap(target.constrain(z)).to(target.dtype), target.function
    if _gives(function, x[0].clone(), (), Tensor):
        return "It works on one point: pass torch.vmap(log_prob), or index a batch as x[:, i] and sum with .sum(-1)."
    points = x.cpu().double().numpy()
    if "jax" in sys.modules and _gives(function, points[0].copy(), (), sys.modules["jax"].Array):
        return "It works on one point in JAX: pass rg.JaxTarget(log_prob)."
    if _gives(function, points.copy(), (len(x),), np.ndarray):
        return "It works on a NumPy array: pass rg.NumpyTarget(log_prob, vectorize=True)."
    if _gives(function, points[0].copy(), (), (np.ndarray, np.number, float, int)):
        return "It works on one NumPy point: pass rg.NumpyTarget(log_prob)."
    return None


def _gives(function: Callable, x: Any, shape: tuple[int, ...], kinds: Any) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            value = function(x)
    except Exception:  # this is a guess at what it takes; the first error is the one that is shown
        return False
    return isinstance(value, kinds) and tuple(getattr(value, "shape", ())) == shape
