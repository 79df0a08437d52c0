"""Evaluating a target safely: in chunks, with a count, and with one row's failure kept to that row."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, first_line
from ..support import devices
from ..support.chunks import map_chunks
from ..support.graphs.cache import Graphs
from ..support.rows import positions
from ..support.usage import Spent
from ..tracing.traced import Traced
from ..transforms.transform import IDENTITY
from .base import Calls, Target
from .coordinates import Coordinates
from .incidents import Incidents
from .interceptors import FusedLogistic, Meter, NanForFailure
from .shortcuts import BATCHING, RECORDING, REWRITES

# Elements in the target's largest intermediate. On a CPU, 4 MB stays in the last cache; on a GPU, 512 MB keeps it busy.
CPU_ELEMENTS, GPU_ELEMENTS = 2**19, 2**26
ELEMENTS_PER_CALL = 2**13  # each torch call costs about as much as this many elements, which a chunk must outweigh
MIN_ROWS = 8  # with fewer, a large data matrix is read from memory once for each row
FIRST_ROWS = 4  # for a model, until its size is known
CPU_ROWS = 2**14  # more is no faster
KEPT_VIEWS = 16
# On a GPU: the work and the rows that take no longer than one row does; and the work that outlasts its launches.
FREE_ELEMENTS, FREE_ROWS, GRAPHED_ELEMENTS = 2**20, 2**13, 2**25


Dispatch = Callable[["Density", Tensor, bool], Tensor | None]
"""Does ``Density.computed`` on several ranks, or declines with None."""


class Density:
    """The target's log-density in given coordinates. ``under`` gives it in others, with the same counts and caches."""

    def __init__(self, target: Target, chunk_rows: int | None = None) -> None:
        self.target, self.coordinates = target, Coordinates(target.space.branch_cuts, centring=target.centring)
        self.chunk_rows = chunk_rows or (FIRST_ROWS if target.uniform else Meter.ROWS)
        self.chunk_is_fixed = chunk_rows is not None
        self.recorded_rows = 0  # in a chunk of the recordings, which may have folded the largest tensors away
        self.usage, self.graphs, self.cost = target.usage, Graphs(target.usage), Meter()
        self.few_calls = False  # evaluations are the only cost that counts
        self.compacts = True  # chains that have finished a block are left out of its later batches
        self.differentiable = target.gives_gradient or not target.opaque
        self.vetted = True  # unless a cap left no room for it
        # Interception slows every call, so a CPU goes without until it is needed. On a GPU it also saves a sync.
        # A model that is not recorded always needs it, or one row's failure would send all into its except block.
        eager_model = target.uniform and RECORDING in target.dropped
        guarded = (devices.is_accelerator(target.device) or eager_model) and BATCHING not in target.dropped
        self.incidents = Incidents(target.space.reach, guarded)
        self.traces: dict[tuple[str, bool], Traced] = {}  # by function, and whether there is a centring
        self._dispatch: Dispatch | None = None
        self._mapped: list[tuple[Tensor, Tensor]] | None = None  # points and their images, while calls are noted
        self._views: dict[tuple, Density] = {}

    def under(self, coordinates: Coordinates) -> "Density":
        """The same density in other coordinates. The same ones give the same object, which keeps its CUDA graphs."""
        key = tuple(map(id, vars(coordinates).values()))
        if key not in self._views:
            if len(self._views) >= KEPT_VIEWS:
                del self._views[next(iter(self._views))]
            view = self._views[key] = copy.copy(self)
            view._mapped = None
            view.coordinates, view.target = coordinates, self.target.centred(coordinates.centring)
        return self._views[key]

    def changed(self, **changes: Any) -> "Density":
        """The same density, with these fields of its coordinates replaced."""
        return self.under(replace(self.coordinates, **changes))

    def untransformed(self, y: Tensor) -> tuple["Density", Tensor]:
        """The same density without its transform, and these points under it."""
        transform = self.coordinates.transform
        return (self.changed(transform=IDENTITY), transform.forward(y)[0]) if transform else (self, y)

    def shared_by(self, dispatch: Dispatch | None) -> "Density":
        """The same density, with its batches offered to other ranks."""
        if dispatch is self._dispatch or self.graphs.enabled:  # a graph cannot hold an exchange
            return self
        view = copy.copy(self)
        view._dispatch, view._views = dispatch, {}
        return view

    def __call__(self, z: Tensor) -> Tensor:
        """The log-density at ``[n, dim]`` points, with NaN left in place. No host read."""
        return self._dispatched(z, gradient=False)

    def _dispatched(self, z: Tensor, gradient: bool) -> Tensor:
        self.afford(len(z))
        shared = None if self._dispatch is None else self._dispatch(self, z, gradient)
        return self.computed(z, gradient) if shared is None else shared

    def computed(self, z: Tensor, gradient: bool) -> Tensor:
        """Evaluate on this rank: ``[n]`` values, or ``[n, 1 + dim]`` unrestricted values and their gradients."""
        return self._replayed(self._values_and_gradients if gradient else self._values, z)

    def _values(self, z: Tensor) -> Tensor:
        function = self._fast(_value)

        def values(rows: Tensor) -> Tensor:
            if self._mapped is not None:
                self._mapped.append((rows, self.coordinates.transform.forward(rows)[0]))
            return self.coordinates.values(partial(self._isolating, function), rows)

        return map_chunks(values, z, rows=self._fast_rows)

    @contextlib.contextmanager
    def noting(self) -> Iterator[list[Calls]]:
        """``Target.noting``, with the calls' points in these coordinates, bit for bit as they were given."""
        mapped: list[tuple[Tensor, Tensor]] = []
        self._mapped = mapped if self.target.opaque and self.coordinates.transform else None
        try:
            with self.target.noting() as calls:
                yield calls
        finally:
            self._mapped = None
        if mapped and calls:
            (y, z), joined = map(torch.cat, zip(*mapped, strict=True)), Calls(*map(torch.cat, zip(*calls, strict=True)))
            places = positions(joined.z, z)
            calls[:] = [Calls(*(field[places >= 0] for field in joined._replace(z=y[places])))]

    def _replayed(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        """Evaluate through a CUDA graph, if one may serve. A small batch is filled up to one of a few sizes."""
        if not self.graphs.active or function.__name__ in self.graphs.refusals or not len(z):
            return function(z)
        work = max(self.cost.work, 1)
        rows = max(1 << (len(z) - 1).bit_length(), min(1 << (FREE_ELEMENTS // work).bit_length(), FREE_ROWS))
        if rows * work > GRAPHED_ELEMENTS or self.usage.rows + 64 * rows > self.usage.limit:
            return function(z)
        return self.graphs.call(function, torch.cat([z, z[:1].expand(rows - len(z), -1)]))[: len(z)]

    @property
    def raises(self) -> bool:
        """Whether the target has raised for some rows. Each such row takes a call of its own, on any device."""
        return bool(self.incidents.failure)

    @property
    def rows(self) -> int:
        """The number of points evaluated so far."""
        return self.usage.rows

    @property
    def dim(self) -> int:
        return self.target.dim

    def far_infinity(self) -> str | None:
        """The first point at which exploration met +inf, in words."""
        incidents = self.incidents
        if incidents.far_infinity is None and self.graphs.enabled and not incidents.infinite_at[0].isnan():
            incidents.far_infinity = self.show(incidents.infinite_at[None])
        return incidents.far_infinity

    def afford(self, rows: int) -> None:
        """Raise ``Spent`` unless the cap has room for a whole batch, so that none is begun that cannot be ended."""
        if self.usage.rows + rows > self.usage.limit:
            raise Spent

    def blobs(self, z: Tensor) -> Tensor:
        """The blobs at ``[n, dim]`` points."""
        self.afford(len(z))

        def charged(rows: Tensor) -> Tensor:
            self.usage.charge(len(rows))
            return self.target.blobs_at(self.untransformed(rows)[1])

        return map_chunks(charged, z, rows=self.chunk_rows)

    @property
    def calls(self) -> int:
        """The overhead of an evaluation, in plain torch calls. A recorded one costs about a third as much."""
        recorded = any(trace.program is not None for trace in self.traces.values())
        return self.cost.calls // (3 if recorded else 1)

    def traceable(self, z: Tensor) -> Tensor:
        """The same values by torch calls alone: nothing is counted or caught."""
        with NanForFailure():
            return map_chunks(partial(self.coordinates.values, self.target.log_prob), z, rows=self.chunk_rows)

    def evaluate(self, z: Tensor) -> Tensor:
        """The log-density, with NaN counted and turned into -inf; +inf is an error."""
        log_p = self(z)
        self.check_infinite(z, log_p)
        return self._cleaned(log_p)

    def far(self, z: Tensor) -> Tensor:
        """The log-density where only our own widening reaches, and +inf is taken for an overflow and rejected."""
        log_p = self(z)
        infinite = log_p.isposinf()
        if self.graphs.enabled and len(z):
            self.incidents.note_infinity(z, infinite)
        elif self.incidents.far_infinity is None and infinite.any():
            self.incidents.far_infinity = self.show(z[infinite][:1])
        return log_p.masked_fill(infinite, -torch.inf)

    def explore(self, z: Tensor) -> Tensor:
        """``far``, with NaN counted and turned into -inf."""
        return self._cleaned(self.far(z))

    def with_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``[n]`` values, with -inf for any that is not finite, and ``[n, dim]`` gradients by autograd."""
        log_p, gradient = self.value_and_gradient(z)
        return self._cleaned(log_p).nan_to_num(posinf=-torch.inf, neginf=-torch.inf), gradient

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``with_gradient``, with the values left as they are. No host read."""
        both = self._dispatched(z, gradient=True)
        return self.coordinates.restricted(z, both[:, 0]), both[:, 1:]

    def _values_and_gradients(self, z: Tensor) -> Tensor:
        function = self._fast(_value_and_gradient)
        pulled_back = partial(
            self.coordinates.transform.values_and_gradients, lambda rows: self._isolating(function, rows, self.dim + 1)
        )
        return map_chunks(pulled_back, z, rows=self._fast_rows)

    def effect_gradient(self, z: Tensor, nudges: Tensor) -> Tensor:
        """``[n, dim]``: the gradient of ``Target.nudged`` with respect to the nudges."""
        self.usage.charge(len(z))

        def gradient(rows: Tensor, nudge: Tensor) -> Tensor:
            with torch.enable_grad(), NanForFailure():
                total = self.target.nudged(rows, nudge := nudge.detach().requires_grad_()).sum()
                total = total + 0 * nudge.sum()  # nothing else may depend on the effects
                return torch.autograd.grad(total, nudge)[0]

        return map_chunks(gradient, z, nudges, rows=self.chunk_rows)

    def check_infinite(self, z: Tensor, log_p: Tensor) -> None:
        infinite = log_p.isposinf()
        if infinite.any():
            raise InputError(
                f"The log-density is +inf at {self.show(z[infinite][:1])}. "
                "Remove the singularity or exclude it with bounds; if the values are huge, the target is improper."
            )

    def show(self, z: Tensor) -> str:
        z = self.untransformed(z)[1]
        return self.target.columns.shown(self.target.wrap(self.target.constrain(z))[0])

    def rows_for(self, width: int) -> int:
        """The rows of a chunk, if the largest intermediate has that many elements for each."""
        if devices.is_accelerator(self.target.device):
            return max(GPU_ELEMENTS // width, MIN_ROWS)
        elements = min(max(CPU_ELEMENTS, ELEMENTS_PER_CALL * self.calls), 8 * CPU_ELEMENTS)
        return max(min(elements // width, CPU_ROWS), min(8 * CPU_ELEMENTS // width, MIN_ROWS), 1)

    @property
    def _fast_rows(self) -> int:
        return max(self.chunk_rows, self.recorded_rows)

    def _fast(self, function: Callable[[Target, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A recording of ``function``, if one may stand in: it spares a model's Python, and suits a CUDA graph."""
        target, centring = self.target, self.target.centring
        if not (target.uniform or self.graphs.enabled) or not target.may_record:
            return partial(function, target)

        def at(z: Tensor, centring: Tensor | None = None) -> Tensor:
            with NanForFailure(), FusedLogistic():
                return function(target.centred(centring), z)

        key = function.__name__, centring is not None
        if key not in self.traces:
            # The value is checked against the reference, where the mass is. Nothing else would check the gradient.
            self.traces[key] = Traced(at, REWRITES not in target.dropped, function is _value_and_gradient)
        traced = self.traces[key]
        if centring is None:
            return traced

        def centred(z: Tensor) -> Tensor:  # the chunks were sized for the recordings without a centring
            program = traced.built(z, centring)
            rows = max(self.chunk_rows, 0 if program is None else self.rows_for(program.width))
            return map_chunks(lambda some: traced(some, centring), z, rows=rows)

        return centred

    def _cleaned(self, log_p: Tensor) -> Tensor:
        nan = log_p.isnan()
        self.incidents.count_nans(nan.sum())
        return log_p.masked_fill(nan, -torch.inf)

    def _isolating(self, function: Callable[[Tensor], Tensor], z: Tensor, *width: int) -> Tensor:
        self.usage.charge(len(z))
        try:
            with NanForFailure() if self.incidents.guarded else contextlib.nullcontext():
                return function(z)
        except Exception as error:
            if not is_numerical(error):
                raise
            self.incidents.last_error = error
            if (
                isinstance(error, torch.linalg.LinAlgError)
                and not self.incidents.guarded
                and BATCHING not in self.target.dropped
            ):
                self.incidents.guarded = True
                return self._isolating(function, z, *width)
            self.incidents.failure = self.incidents.failure or first_line(error)
        if len(z) == 1:
            return z.new_full((1, *width), torch.nan)
        return torch.cat([self._isolating(function, half, *width) for half in z.tensor_split(2)])


def _value(target: Target, z: Tensor) -> Tensor:
    return target.log_prob(z)


def _value_and_gradient(target: Target, z: Tensor) -> Tensor:
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        log_p = target.log_prob(z)
        (gradient,) = torch.autograd.grad(log_p.sum(), z)
    return torch.cat([log_p.detach()[:, None], gradient], 1)


def is_numerical(error: Exception) -> bool:
    """Whether an exception is about the values at some row, as opposed to a bug that every row would meet."""
    if isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError | ArithmeticError):
        return True
    return isinstance(error, ValueError) and str(error).startswith(("Expected parameter", "Expected value argument"))
