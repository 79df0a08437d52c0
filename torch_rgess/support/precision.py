"""When float32 will not do, and how many digits a number needs."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def spacing(size: float, dtype: torch.dtype) -> float:
    """The gap between neighbouring floating-point numbers of this size."""
    return torch.finfo(dtype).eps * 2.0 ** (math.frexp(size)[1] - 1)


def needs_double(values: Tensor) -> bool:
    """Whether some column of ``[n, ...]`` lies too far from zero, for its range, to be resolved in float32.

    Either its range spans under a hundred steps, and not just beside a bound at 1, as a probability's may; or a step is
    over 0.001 and the range under 100,000 steps, as with dates. A posterior is far narrower than its prior.
    """
    values = torch.atleast_1d(values.detach().cpu().double())
    if values.numel() == 0:
        return False
    finite = values.isfinite()
    high, low = values.where(finite, -math.inf).amax(0), values.where(finite, math.inf).amin(0)
    size, span = high.abs().maximum(low.abs()), high - low
    step = torch.finfo(torch.float32).eps * size
    narrow, dated = (size > 2) & (span > 0) & (span < 100 * step), (step > 1e-3) & (span < 1e5 * step)
    return bool((finite.any(0) & (narrow | dated)).any())


def loses_digits(values: Tensor) -> bool:
    """Whether data in float64 would be spoilt by rounding to float32."""
    if values.dtype != torch.float64:
        return False
    return bool(((values.float().double() - values).abs() > 0).any()) and needs_double(values)


@contextmanager
def _double_by_default() -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def in_double(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function to run with float64 as torch's default, or ``Normal(2459000.43, 1)`` would be rounded."""

    def doubled(*args: Any) -> Any:
        with _double_by_default():
            return function(*args)

    return function if torch.get_default_dtype() == torch.float64 else doubled


@contextmanager
def promoted() -> Iterator[None]:
    """All torch arithmetic is in float64 within this block, on data and constants that are float32 too."""
    with _double_by_default(), _Promoting():
        yield


class _Promoting(TorchFunctionMode):
    """A float32 tensor is replaced by one float64 copy for the whole block, so a buffer keeps what is written."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # by id, with the original, so that no id is used twice

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        func = Tensor.double if func is Tensor.float else func
        result = func(*map(self._wide, args), **self._wide(kwargs)) if kwargs else func(*map(self._wide, args))
        return self._wide(result) if isinstance(result, Tensor) and result.dtype is torch.float32 else result

    def _wide(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.dtype is not torch.float32:
                return value
            if id(value) not in self._copies:
                self._copies[id(value)] = value, value.double()
            return self._copies[id(value)][1]
        if (kind := type(value)) is tuple or kind is list:
            return kind(map(self._wide, value))
        if kind is dict:
            return {key: self._wide(each) for key, each in value.items()}
        return torch.float64 if value is torch.float32 else value


def resolved(value: float, spread: float, least: int = 4) -> str:
    """``value`` with enough digits to show a tenth of ``spread``."""
    ratio = abs(value) / spread if spread > 0 else 1.0
    digits = 2 + math.ceil(math.log10(ratio)) if 0 < ratio < math.inf else least
    return f"{value:.{min(max(least, digits), 17)}g}"
