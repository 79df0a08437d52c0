"""Ordinary torch code that vmap refuses, carried out in forms that it accepts."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from pyro.ops import special
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.overrides import TorchFunctionMode

from ..tracing.recording import leaves, mapped
from .branches import calling_branch

_SAMPLERS = {"normal_", "uniform_", "cauchy_", "exponential_", "log_normal_", "bernoulli_", "random_", "geometric_"}
_DATA = inspect.getattr_static(Tensor, "data").__get__
_OPERATORS = {f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "mod", "and", "or", "xor")}


class Batching(TorchFunctionMode):
    """Rewrites the torch calls that vmap refuses, for one execution of a model on a ``row`` or a plain point.

    A tensor that all rows share cannot take one row's values in place. At the first such write it gets a stand-in that
    is batched, and every later call receives that. Views are taken again from the stand-in.
    """

    def __init__(self, row: Tensor | None = None) -> None:
        super().__init__()
        self.zero = row.new_zeros(()) if row is not None and _varies(row) else None
        self.needed = False  # whether anything was done differently
        self._passed: list[Tensor] = []  # whether the row passed each check that would have raised
        # By id. Each holds its key's tensor too, so that no id is used twice.
        self._stand_ins: dict[int, tuple[Tensor, Tensor]] = {}
        self._views: dict[int, tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]] = {}  # view, source, how

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """The function's tensors, with NaN in them if a check failed."""
        with self, self._safe_log():
            result = function(*args)
        result = self._current(result)
        if not self._passed:
            return result
        passed = torch.stack(self._passed).all()
        return mapped(lambda x: x.where(passed.to(x.device), torch.nan) if x.is_floating_point() else x, result)

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        name, given = getattr(func, "__name__", ""), (args, kwargs or {})
        args, kwargs = self._current(given) if self._stand_ins else given
        if name == "_is_all_true":  # under vmap it would look across the rows
            return args[0].all()
        branch = calling_branch() if name == "__bool__" else None
        if branch is not None and (_varies(args[0]) or (branch.rejects and self.zero is None)):
            self.needed = True
            self._passed += [args[0] == branch.answer] * branch.rejects
            return branch.answer
        if self.zero is None or not args or not isinstance(args[0], Tensor):
            return func(*args, **kwargs)
        if not _varies(args[0]) and _writes(name) and (name in _SAMPLERS or any(map(_varies, leaves((args, kwargs))))):
            self._stand_in_for(args[0])
            args, kwargs = self._current(given)
        if (rewrite := _rewrite(func, name, args)) is not None:
            self.needed = True
            return rewrite(*args, **kwargs)
        if func is torch._standard_gamma:
            return _Gamma.apply(args[0] + self.zero.to(args[0]))
        if func is torch.binomial:  # whose result takes the shape of its count alone
            args = (args[0] + self.zero.to(args[0]), *args[1:])
        result = func(*args, **kwargs)
        if not _varies(args[0]):
            self._note_views(result, func, args, kwargs)
        return result

    def _note_views(self, result: Any, func: Callable, args: Sequence, kwargs: Any) -> None:
        several, source = isinstance(result, tuple | list), args[0]
        for place, view in enumerate(result if several else [result]):
            if not isinstance(view, Tensor) or view is source or _varies(view):
                continue

            def again(current: Tensor, place: int = place) -> Tensor:
                views = Tensor.detach(current) if func == _DATA else func(current, *args[1:], **kwargs)
                return views[place] if several else views

            if torch._C._is_alias_of(view, source):  # type: ignore[attr-defined]
                self._views.setdefault(id(view), (view, source, again))

    def _stand_in_for(self, tensor: Tensor) -> None:
        assert self.zero is not None
        while id(tensor) in self._views:
            tensor = self._views[id(tensor)][1]
        self._stand_ins[id(tensor)], self.needed = (tensor, tensor + self.zero.to(tensor)), True

    def _current(self, value: Any) -> Any:
        if type(value) in (tuple, list):  # and not a torch.Size, which some functions read differently
            return type(value)(map(self._current, value))
        if type(value) is dict:
            return {key: self._current(each) for key, each in value.items()}
        if id(value) in self._stand_ins:
            return self._stand_ins[id(value)][1]
        if id(value) in self._views:
            _, source, again = self._views[id(value)]
            if (current := self._current(source)) is not source:
                return again(current)
        return value

    @contextmanager
    def _safe_log(self) -> Iterator[None]:
        """A batchable equal of Pyro's ``safe_log``, an autograd function that vmap refuses and no mode sees."""

        def apply(x: Tensor) -> Tensor:
            self.needed, still = True, x.detach()
            return still.log() + (x - still).nan_to_num(0.0) / still.clamp(min=torch.finfo(x.dtype).eps)

        if self.zero is None or not isinstance(own := getattr(special, "_SafeLog", None), type):
            yield
            return
        special._SafeLog = SimpleNamespace(apply=apply)
        try:
            yield
        finally:
            special._SafeLog = own


def _rewrite(func: Callable, name: str, args: Sequence) -> Callable | None:
    """The replacement for a call that vmap would refuse, or loop over with a warning."""
    if name == "isclose" and any(map(_varies, args)):
        return _isclose
    if not _varies(args[0]):
        return None
    if name == "__setitem__" and _varies(args[1]) and args[1].dtype == torch.bool:
        return _fill
    if name == "clamp_":
        return lambda tensor, *limits, **named: tensor.copy_(tensor.clone().clamp(*limits, **named))
    return Tensor.detach if func == _DATA else None


def _fill(tensor: Tensor, mask: Tensor, value: Any) -> None:
    """``tensor[mask] = value``, for a value that is the same whichever elements are chosen."""
    if isinstance(value, Tensor) and value.dim() > tensor.dim() - mask.dim():
        raise RuntimeError("vmap: the elements that a boolean mask picks have a dynamic shape")
    tensor.copy_(torch.where(mask.reshape([*mask.shape, *[1] * (tensor.dim() - mask.dim())]), value, tensor))


def _isclose(a: Tensor, b: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False) -> Tensor:
    gap = (a - b).abs()
    return (a == b) | (gap.isfinite() & (gap <= atol + rtol * b.abs())) | (a.isnan() & b.isnan() & equal_nan)


class _Gamma(torch.autograd.Function):
    """A gamma sampler with a rule for vmap, which would otherwise loop over the rows and warn."""

    @staticmethod
    def forward(shape: Tensor) -> Tensor:
        return torch._standard_gamma(shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], shape: Tensor) -> tuple[Tensor, int]:
        if info.randomness == "error":
            raise RuntimeError("vmap: called random operation while in randomness error mode")
        return torch._standard_gamma(shape), in_dims[0]


def _writes(name: str) -> bool:
    return name == "__setitem__" or name in _OPERATORS or (name.endswith("_") and not name.endswith("__"))


def _varies(value: Any) -> bool:
    return isinstance(value, Tensor) and is_batchedtensor(value)
