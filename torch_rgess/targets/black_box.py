"""A log-density computed outside torch, in this process or in a pool."""

import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, check_count, first_line
from . import worker
from .bounds import Box
from .function import FunctionTarget

TASKS_PER_WORKER = 4  # evens out points that take different times


class NumpyTarget:
    """A NumPy log-density, as emcee takes it.

    Args:
        fn: ``fn(x, *args, **kwargs)``, with ``x`` one point, ``[dim]``, or a batch, ``[n, dim]``.
        vectorize: whether ``fn`` takes a batch. By default it gets single points, unless only a batch works.
        workers: how many processes to start and share the points among.
        pool: in place of ``workers``, anything with a ``map`` method. It stays open.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        vectorize: bool | None = None,
        workers: int | None = None,
        pool: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"NumpyTarget needs a function; got {type(fn).__name__}.")
        check_count("workers", workers, optional=True)
        if pool is not None and (workers is not None or not hasattr(pool, "map")):
            raise InputError("Give NumpyTarget either workers=, or a pool= that has a map method.")
        self.fn, self.vectorize, self.workers, self.pool = fn, vectorize, workers, pool
        self.args, self.kwargs = tuple(args), dict(kwargs or {})


class BlackBoxTarget(FunctionTarget):
    opaque = True

    def __init__(self, source: NumpyTarget, box: Box, dtype: torch.dtype, names: list[str] | None) -> None:
        super().__init__(self._call, box, dtype, names)
        fn, args, kwargs = source.fn, source.args, source.kwargs
        self._function = lambda x: fn(x, *args, **kwargs)
        self._vectorize, self._workers, self._pool = source.vectorize, source.workers or 1, source.pool
        self._own_pool: Any = None
        self._token, self._parcel = uuid.uuid4().hex, b""
        self.pointwise = not self._vectorize

    def close(self) -> None:
        if self._own_pool is not None:
            self._own_pool.shutdown(kill_workers=True)
            self._own_pool = None

    def _call(self, x: Tensor) -> Tensor:
        points = x.detach().cpu().numpy()
        if self._vectorize is None:
            self._vectorize = self._takes_batches(points)
            self.pointwise = not self._vectorize
        if self._pool is None and self._workers == 1:
            return torch.from_numpy(worker.evaluate(self._function, points, self._vectorize))
        return torch.from_numpy(self._map(points, self._vectorize))

    def _takes_batches(self, points: np.ndarray) -> bool:
        try:
            worker.evaluate(self._function, points[:1].copy(), vectorize=False)
        except (IndexError, ValueError, TypeError, AssertionError) as error:
            # One row more than dim, so that a function of one point cannot pass by summing the wrong axis.
            batch = points[np.arange(self.dim + 1) % len(points)]
            try:
                if worker.evaluate(self._function, batch, vectorize=True).shape == (len(batch),):
                    return True
            except (IndexError, ValueError, TypeError, AssertionError):
                raise error from None
            raise
        return False

    def _map(self, points: np.ndarray, vectorize: bool) -> np.ndarray:
        pool = self._start()
        size = getattr(pool, "_processes", None) or getattr(pool, "size", None)
        size = size if isinstance(size, int) else getattr(pool, "_max_workers", os.cpu_count() or 1)
        pieces = np.array_split(points, min(len(points), size * (1 if vectorize else TASKS_PER_WORKER)))
        values = list(pool.map(worker.run, [(self._token, None, piece, vectorize) for piece in pieces]))
        # A user's pool has no way to address each worker, so the function follows only to those that lack it.
        for attempt in range(size + 1):
            missed = [index for index, value in enumerate(values) if value is None]
            if not missed:
                break
            carrying = len(missed) if attempt == size else max(len(missed) // (2 * TASKS_PER_WORKER), 1)
            tasks = [
                (self._token, self._parcel if order < carrying else None, pieces[index], vectorize)
                for order, index in enumerate(missed)
            ]
            for index, value in zip(missed, pool.map(worker.run, tasks), strict=True):
                values[index] = value
        return np.concatenate(values) if np.ndim(values[0]) else np.array(values[0])

    def _start(self) -> Any:
        if not self._parcel:
            try:
                self._parcel = cloudpickle.dumps(self._function)
            except Exception as error:
                raise InputError(
                    f"The function cannot be sent to workers ({first_line(error)}). Open files and locks inside it."
                ) from error
        if self._pool is None and self._own_pool is None:
            from loky import ProcessPoolExecutor

            # Each worker is one core's worth; thread pools inside them would only fight.
            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._own_pool = ProcessPoolExecutor(
                self._workers, initializer=worker.install, initargs=(self._token, self._parcel), env=threads
            )
        return self._own_pool if self._pool is None else self._pool
