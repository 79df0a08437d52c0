"""``dtype=auto``: the target is evaluated in float32 while that agrees with the reference, and draws are float64."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..problems import Problem
from ..support.precision import loses_digits
from ..targets.binding import Float32First, bind
from ..targets.black_box import NumpyTarget
from ..targets.placing import fault_of


def float32_first(problem: Problem, device: torch.device) -> Any:
    """The problem's target, to be tried in float32 if its data and its code allow. Sets torch's default dtype."""
    target, options = problem.target, problem.options
    is_model = hasattr(target, "bind_model")
    data = target.kwargs if is_model else target.keywords if isinstance(target, partial) else {}
    if isinstance(target, NumpyTarget) or any(loses_digits(each) for each in data.values() if isinstance(each, Tensor)):
        return target
    if is_model:
        lowered = Float32First(type(target)(_in_default_dtype(target.model, data)))
    else:
        lowered = Float32First(_in_default_dtype(target.func, data) if data else target)
    torch.set_default_dtype(torch.float32)
    described = {key: options.get(key) for key in ("dim", "init", "bounds", "periodic", "names", "prior")}
    # Whatever fails here is either cured by float64, or fails again there and is reported.
    with suppress(Exception), closing(bind(lowered, **described, device=device, dtype=None)) as bound:
        if fault_of(bound) is None:
            return lowered
    torch.set_default_dtype(torch.float64)
    return target


def _in_default_dtype(function: Callable[..., Any], data: dict[str, Any]) -> Callable[..., Any]:
    """The function with its data in torch's default dtype at each call, so that the reference sees them unrounded."""
    rounded = {
        name: each.float() if isinstance(each, Tensor) and each.is_floating_point() else each
        for name, each in data.items()
    }
    return lambda *args: function(*args, **(rounded if torch.get_default_dtype() == torch.float32 else data))
