"""A log-density computed outside torch, in this process or in others."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, SamplingWarning, check_amount, check_choice, check_count
from ..support.derivatives import with_derivative
from ..support.threads import letting_others_run
from .base import Calls
from .bounds import Box
from .function import FunctionTarget
from .outside.batches import Batches
from .outside.calls import Caller, Differentiated, check_blobs, widened
from .outside.journal import Journal
from .outside.pools import LocalPool, UserPool, WorkerPool
from .sites import Site


class NumpyTarget:
    """A NumPy log-density, as emcee takes it.

    Args:
        fn: ``fn(x, *args, **kwargs)``, with ``x`` one point, ``[dim]``, or a batch, ``[n, dim]``.
        gradient: True if ``fn`` returns ``(log_density, gradient)``, before any blobs; or a second function, which
            takes the same arguments and returns the gradient. With ``prior``, it is that of the log-likelihood.
        vectorize: whether ``fn`` takes a batch. By default it gets single points, unless only a batch works.
        workers: how many processes to start and share the points among.
        pool: in place of ``workers``, anything with a ``map`` method. It stays open.
        as_dict: ``x`` is a dict of the parameters by name, from ``prior`` or ``names``.
        on_error: ``"raise"``, or ``"reject"`` the point of a call that raises, exits, kills its worker or times out.
        timeout: the seconds after which a call is stopped. It needs a worker, and starts one if there is none.
    """

    as_dict, on_error, timeout = False, "raise", None  # for a pickle of an earlier release
    gradient: bool | Callable[..., Any] = False

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        gradient: bool | Callable[..., Any] = False,
        vectorize: bool | None = None,
        workers: int | None = None,
        pool: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        as_dict: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"NumpyTarget needs a function; got {type(fn).__name__}.")
        if not (isinstance(gradient, bool) or callable(gradient)):
            raise InputError(f"gradient must be True, False or a function; got {gradient!r:.60}.")
        if type(fn).__module__.startswith("jax"):
            message = "JAX compiles this function anew for each size of batch, and in float32. Use rg.JaxTarget."
            warnings.warn(message, SamplingWarning, stacklevel=2)
        check_count("workers", workers, optional=True)
        if pool is not None and (workers is not None or not hasattr(pool, "map")):
            raise InputError("Give NumpyTarget either workers=, or a pool= that has a map method.")
        check_choice("as_dict", as_dict, (False, True))
        check_choice("on_error", on_error, ("raise", "reject"))
        check_amount("timeout", timeout, optional=True)
        self.fn, self.vectorize, self.workers, self.pool = fn, vectorize, workers, pool
        self.args, self.kwargs = tuple(args), dict(kwargs or {})
        self.as_dict, self.on_error, self.timeout, self.gradient = as_dict, on_error, timeout, gradient


class BlackBoxTarget(FunctionTarget):
    opaque = True
    shortcuts = ()

    def __init__(self, source: NumpyTarget, box: Box, dtype: torch.dtype, sites: list[Site] | None) -> None:
        super().__init__(self._call, box, dtype, sites)
        if source.as_dict and sites is None:
            raise InputError("as_dict=True needs names. Give prior= as a dict by name, or give names=.")
        columns = _columns(self.columns.sites) if source.as_dict else None
        caller = Caller(source.fn, source.args, source.kwargs, columns, source.gradient)
        self.gives_gradient = bool(source.gradient)
        worker_pool = _worker_pool(source, caller)
        self._batches = Batches(worker_pool, self.usage, source.vectorize, source.on_error == "reject", self._shown)
        self._calls: list[Calls] | None = None
        self._last: tuple[Tensor, Tensor]  # the blobs of the last batch, and which of its rows failed
        self.pointwise, self.has_workers = not source.vectorize, isinstance(worker_pool, WorkerPool)

    @property
    def takes_batches(self) -> bool:  # type: ignore[override]
        return not self.pointwise

    def _apply_dropped(self) -> None:
        super()._apply_dropped()
        self.function = self._call

    def reference(self, z: Tensor) -> list[float]:
        self.usage.charge(len(z))
        return [float(self.log_prob(point[None]).nan_to_num(-math.inf, math.inf, -math.inf)) for point in z]

    def close(self) -> None:
        self._batches.worker_pool.close()

    def use_journal(self, journal: Journal | None) -> None:
        self._batches.journal = journal

    @contextmanager
    def noting(self) -> Iterator[list[Calls]]:
        self._calls = []
        try:
            yield self._calls
        finally:
            self._calls = None

    def log_prob(self, z: Tensor) -> Tensor:
        log_p = super().log_prob(z)
        if self._calls is not None and (self.blobs or self._batches.rejects):
            self._calls.append(Calls(z.detach(), *(field.to(z.device) for field in self._last)))
        return log_p

    def _call(self, x: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        failed = torch.zeros(len(x), dtype=torch.bool, device="cpu")
        points = x.detach().cpu().numpy()
        points = points.view(Differentiated) if x.requires_grad and self.gives_gradient else points
        with letting_others_run() if isinstance(self._batches.worker_pool, WorkerPool | UserPool) else nullcontext():
            table, faults = self._batches(points) if len(x) else (np.zeros((0, 1)), {})
        self.pointwise = not self._batches.vectorize
        for row, fault in faults.items():
            self.usage.faults = {**self.usage.faults, fault.kind: self.usage.faults.get(fault.kind, 0) + 1}
            self.usage.first_fault = self.usage.first_fault or f"{fault.text} at {self._shown(points[row])}"
            failed[row] = True
        if self.gives_gradient:
            table = widened(table, max(table.shape[1], 1 + x.shape[1]))
            gradient = torch.from_numpy(table[:, 1 : 1 + x.shape[1]]).to(x)
            table = np.delete(table, slice(1, 1 + x.shape[1]), 1)
        if np.isfinite(table[:, 0]).any():
            self.blobs = table.shape[1] - 1 if self.blobs is None else self.blobs
            check_blobs({self.blobs, table.shape[1] - 1})
        answers = torch.from_numpy(widened(table, 1 + (self.blobs or 0)))
        self._last = answers[:, 1:], failed
        values = answers[:, 0]
        if self.gives_gradient:
            values = with_derivative(x, values, lambda weights: weights.to(x)[:, None] * gradient)
        return (values, answers[:, 1:]) if self.blobs else values

    def _shown(self, point: np.ndarray) -> str:
        return self.columns.shown(torch.from_numpy(np.asarray(point)))


def _worker_pool(source: NumpyTarget, caller: Caller) -> LocalPool:
    if source.pool is not None:
        return UserPool(caller, source.pool, source.timeout)
    # A single worker is of use only as a shield.
    shield = source.timeout is not None or (source.workers == 1 and source.on_error == "reject")
    return (
        WorkerPool(caller, source.workers or 1, source.timeout)
        if shield or (source.workers or 1) > 1
        else LocalPool(caller)
    )


def _columns(sites: list[Site]) -> dict[str, np.ndarray]:
    ends = np.cumsum([site.size for site in sites])
    return {
        site.name: np.arange(end - math.prod(site.shape), end).reshape(site.shape)
        for site, end in zip(sites, ends, strict=True)
    }
