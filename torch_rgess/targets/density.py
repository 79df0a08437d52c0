"""Evaluating a target safely: in chunks, with a count, and with one row's failure kept to that row."""

import contextlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, first_line
from ..support import devices
from ..support.budget import Spent
from ..support.chunks import map_chunks
from ..support.graphs.cache import Graphs
from ..tracing.traced import Traced
from .base import Target
from .interceptors import FusedLogistic, Meter, NanForFailure
from .shortcuts import BATCHING, RECORDING, REWRITES

# Elements in the target's largest intermediate. On a CPU, 4 MB stays in the last cache; on a GPU, 512 MB keeps it busy.
CPU_ELEMENTS, GPU_ELEMENTS = 2**19, 2**26
ELEMENTS_PER_CALL = 2**13  # each torch call costs about as much as this many elements, which a chunk must outweigh
MIN_ROWS = 8  # with fewer, a large data matrix is read from memory once for each row
FIRST_ROWS = 4  # for a model, until its size is known
CPU_ROWS = 2**14  # more is no faster
# On a GPU: the work and the rows that take no longer than one row does; and the work that outlasts its launches.
FREE_ELEMENTS, FREE_ROWS, GRAPHED_ELEMENTS = 2**20, 2**13, 2**25


class Density:
    def __init__(self, target: Target, chunk_rows: int | None = None) -> None:
        self.target = target
        self.chunk_rows = chunk_rows or (FIRST_ROWS if target.uniform else Meter.ROWS)
        self._chunk_is_fixed = chunk_rows is not None
        self._recorded_rows = 0  # in a chunk of the recordings, which may have folded the largest tensors away
        self.budget = target.budget
        self.thrifty = False  # each evaluation counts, so slopes and curvatures are taken from as few as will do
        self.graphs = Graphs(self.budget, target.setting)
        # On the device, so that a graph can keep them: the NaNs, and the first point at which +inf was met.
        self._nans, self._infinite_at = target.reach.new_zeros((), dtype=torch.long), target.reach * torch.nan
        self.failure: str | None = None  # the first exception that was taken for a rejection
        self._far_infinity: str | None = None
        self.last_error: Exception | None = None
        self.cost = Meter()
        self.differentiable = not target.opaque
        self.vetted = True  # unless a cap left no room for it
        # Interception slows every call, so a CPU goes without until it is needed. On a GPU it also saves a sync.
        # A model that is not recorded always needs it, or one row's failure would send all into its except block.
        eager_model = target.uniform and RECORDING in target.dropped
        self._guarded = (devices.is_accelerator(target.device) or eager_model) and BATCHING not in target.dropped
        self.traces: dict[tuple[str, bool], Traced] = {}  # by function, and whether there is a centring

    def __call__(self, z: Tensor) -> Tensor:
        """``[n, dim] -> [n]``, with NaN left in place. No host read."""
        self.afford(len(z))
        return self._replayed(self._values, z)

    def _values(self, z: Tensor) -> Tensor:
        function = self._fast(self.target.log_prob)
        return map_chunks(
            lambda rows: self.target.restricted(rows, self._isolating(function, rows)), z, rows=self._fast_rows
        )

    def _replayed(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        """A small batch on a GPU is filled up to one of a few sizes, each of which has a graph."""
        if not self.graphs.active or function.__name__ in self.graphs.refusals or not len(z):
            return function(z)
        work = max(self.cost.work, 1)
        rows = max(1 << (len(z) - 1).bit_length(), min(1 << (FREE_ELEMENTS // work).bit_length(), FREE_ROWS))
        if rows * work > GRAPHED_ELEMENTS or self.budget.rows + 64 * rows > self.budget.limit:
            return function(z)
        return self.graphs.call(function, torch.cat([z, z[:1].expand(rows - len(z), -1)]))[: len(z)]

    @property
    def rows(self) -> int:
        """Evaluated so far."""
        return self.budget.rows

    @property
    def nans(self) -> int:
        return int(self._nans)

    def count_nans(self, count: Tensor | int) -> None:
        self._nans.add_(count)

    @property
    def far_infinity(self) -> str | None:
        """The first +inf that exploration met."""
        if self._far_infinity is None and self.graphs.enabled and not self._infinite_at[0].isnan():
            self._far_infinity = self.show(self._infinite_at[None])
        return self._far_infinity

    @far_infinity.setter
    def far_infinity(self, shown: str | None) -> None:
        self._far_infinity = shown

    def afford(self, rows: int) -> None:
        """A batch is charged chunk by chunk, but none is begun that cannot be ended."""
        if self.budget.rows + rows > self.budget.limit:
            raise Spent

    def blobs(self, z: Tensor) -> Tensor:
        """``[n, dim] -> [n, blobs]``."""
        self.afford(len(z))

        def charged(rows: Tensor) -> Tensor:
            self.budget.charge(len(rows))
            return self.target.blobs_at(rows)

        return map_chunks(charged, z, rows=self.chunk_rows)

    @property
    def calls(self) -> int:
        """The overhead of an evaluation, in plain torch calls. A recorded one costs about a third as much."""
        recorded = any(trace.program is not None for trace in self.traces.values())
        return self.cost.calls // (3 if recorded else 1)

    def traceable(self, z: Tensor) -> Tensor:
        """The same values by torch calls alone: nothing is counted or caught."""
        with NanForFailure():
            return map_chunks(
                lambda rows: self.target.restricted(rows, self.target.log_prob(rows)), z, rows=self.chunk_rows
            )

    def evaluate(self, z: Tensor) -> Tensor:
        """With NaN counted and turned into -inf; +inf is an error."""
        log_p = self(z)
        self.check_infinite(z, log_p)
        return self._cleaned(log_p)

    def far(self, z: Tensor) -> Tensor:
        """For places that only our own widening reaches, where +inf is as likely an overflow as a fault."""
        log_p = self(z)
        infinite = log_p.isposinf()
        if self.graphs.enabled and len(z):
            found, row = infinite.max(0, keepdim=True)
            self._infinite_at.copy_(
                z.index_select(0, row)[0].where(found & self._infinite_at.isnan(), self._infinite_at)
            )
        elif self._far_infinity is None and infinite.any():
            self.far_infinity = self.show(z[infinite][:1])
        return log_p.masked_fill(infinite, -torch.inf)

    def explore(self, z: Tensor) -> Tensor:
        """``far``, with NaN counted and turned into -inf."""
        return self._cleaned(self.far(z))

    def with_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``[n]`` values, with -inf for any that is not finite, and ``[n, dim]`` gradients by autograd."""
        log_p, gradient = self.value_and_gradient(z)
        return self._cleaned(log_p).nan_to_num(posinf=-torch.inf, neginf=-torch.inf), gradient

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with the values left as they are. No host read."""
        self.afford(len(z))
        both = self._replayed(self._values_and_gradients, z)
        return self.target.restricted(z, both[:, 0]), both[:, 1:]

    def _values_and_gradients(self, z: Tensor) -> Tensor:
        function = self._fast(self._value_and_gradient)
        return map_chunks(lambda rows: self._isolating(function, rows, z.shape[1] + 1), z, rows=self._fast_rows)

    def effect_gradient(self, z: Tensor, nudges: Tensor) -> Tensor:
        """``[n, dim]``: the gradient of ``Target.nudged`` with respect to the nudges."""
        self.budget.charge(len(z))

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
        return self.target.shown(self.target.wrap(self.target.constrain(z))[0])

    def measure(self, z: Tensor) -> None:
        """Size the chunks, and see whether autograd works, from rows at which the target is finite."""
        z = z[torch.arange(Meter.ROWS, device=z.device) % len(z)]
        if self.target.traceable:
            # Under vmap the meter sees each row's own sizes, and a large model's eager temporaries take much memory.
            metered = z[:1] if self.target.uniform else z
            self.budget.charge(len(metered))
            with NanForFailure(), self.cost:
                self.target.log_prob(metered)
            self.cost.work, self.cost.width = (each * self.target.fan_out for each in (self.cost.work, self.cost.width))
            self.target.opaque, self.graphs.work = self.cost.blind, self.cost.work
            singles, self.cost.singles = self.cost.singles.values(), {}
            if self.target.dtype == torch.float64:
                dense = [each for each in singles if each.layout == torch.strided and each.numel() and not each.is_meta]
                sizes = [each.detach().nan_to_num(0.0, 0.0, 0.0).abs().max().to(z.device) for each in dense]
                self.target.singles = torch.stack(sizes).unique().tolist() if sizes else []
            stubby = z.device.type == "cpu" and 2 * self.cost.stubby > self.cost.work
            if stubby and self.target.by_column is not None and not self.target.legacy:
                self._try_by_column(z)
        if not self._chunk_is_fixed:
            # Nothing is known of an opaque function's memory, so it gets no more than a default population.
            self.chunk_rows = 1024 if self.target.opaque else self._rows_for(self.cost.width)
        # glibc returns freed blocks to the system, to be faulted in again for the next chunk, until it has seen a
        # larger one freed. This one is never touched, and makes a float64 logistic regression twice as fast.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
        if self.differentiable:
            try:
                self.differentiable = self._has_gradient(*self.with_gradient(z))
            except (RuntimeError, NotImplementedError, TypeError):
                self.differentiable = False  # it detaches, calls NumPy, or uses a function with no derivative
        programs = [trace.program for trace in self.traces.values()]
        if len(programs) == 2 and all(programs) and not self._chunk_is_fixed:  # the value's and the gradient's
            self._recorded_rows = self._rows_for(max(each.width for each in programs if each))

    def _has_gradient(self, log_p: Tensor, gradient: Tensor) -> bool:
        lost = gradient[log_p.isfinite()].isnan()
        if lost.any(1).all() and len(lost):
            label = self.target.free_labels()[int(lost.sum(0).argmax())]
            self.target.cautions.append(
                f"The gradient is NaN in {label} at every start, so the run did without gradients, which is far slower "
                "in many dimensions. Look for a root, a log or a division at zero, as in (b * 0) ** 0.5, in the branch "
                "that a torch.where drops too."
            )
        return bool(gradient.isfinite().all(1).any())

    def chunk_for(self, function: Callable[[Tensor], object], rows: Tensor) -> int:
        """The rows to give at once to a function that runs a part of the target."""
        if self._chunk_is_fixed or not self.target.uniform:
            return self.chunk_rows
        with Meter() as cost:
            function(rows[:1].expand(Meter.ROWS, -1))
        return max(self._rows_for(cost.width), self.chunk_rows)

    def _rows_for(self, width: int) -> int:
        if self.target.device.type != "cpu":
            return max(GPU_ELEMENTS // width, MIN_ROWS)
        elements = min(max(CPU_ELEMENTS, ELEMENTS_PER_CALL * self.calls), 8 * CPU_ELEMENTS)
        return max(min(elements // width, CPU_ROWS), min(8 * CPU_ELEMENTS // width, MIN_ROWS), 1)

    def _try_by_column(self, z: Tensor) -> None:
        """torch lays a result out as its inputs are. With the rows innermost, a mixture of three runs twice as fast."""
        self.target.by_column = True
        try:
            self(z)
        except RuntimeError:  # such as from a view that needs the usual order
            self.target.by_column = False

    @property
    def _fast_rows(self) -> int:
        return max(self.chunk_rows, self._recorded_rows * (self.target.centring is None))

    def _fast(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """Without a model's Python, which costs as much as a hundred rows; and with constants that a graph can hold."""
        target, centring = self.target, self.target.centring
        if not (target.uniform or self.graphs.enabled) or not target.may_record:
            return function

        def at(z: Tensor, centring: Tensor | None = None) -> Tensor:
            before = target.centring
            target.recentre(centring)
            try:
                with NanForFailure(), FusedLogistic():
                    return function(z)
            finally:
                target.recentre(before)

        key = function.__name__, centring is not None
        if key not in self.traces:
            # The value is checked against the reference, where the mass is. Nothing else would check the gradient.
            self.traces[key] = Traced(at, REWRITES not in target.dropped, function == self._value_and_gradient)
        traced = self.traces[key]
        return traced if centring is None else lambda z: traced(z, centring)

    def _cleaned(self, log_p: Tensor) -> Tensor:
        nan = log_p.isnan()
        self.count_nans(nan.sum())
        return log_p.masked_fill(nan, -torch.inf)

    def _value_and_gradient(self, z: Tensor) -> Tensor:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            log_p = self.target.log_prob(z)
            (gradient,) = torch.autograd.grad(log_p.sum(), z)
        return torch.cat([log_p.detach()[:, None], gradient], 1)

    def _isolating(self, function: Callable[[Tensor], Tensor], z: Tensor, *width: int) -> Tensor:
        self.budget.charge(len(z))
        try:
            with NanForFailure() if self._guarded else contextlib.nullcontext():
                return function(z)
        except Exception as error:
            if not is_numerical(error):
                raise
            self.last_error = error
            if (
                isinstance(error, torch.linalg.LinAlgError)
                and not self._guarded
                and BATCHING not in self.target.dropped
            ):
                self._guarded = True
                return self._isolating(function, z, *width)
            self.failure = self.failure or first_line(error)
        if len(z) == 1:
            return z.new_full((1, *width), torch.nan)
        return torch.cat([self._isolating(function, half, *width) for half in z.tensor_split(2)])


def is_numerical(error: Exception) -> bool:
    """Whether an exception is about the values at some row, as opposed to a bug that every row would meet."""
    if isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError | ArithmeticError):
        return True
    return isinstance(error, ValueError) and str(error).startswith(("Expected parameter", "Expected value argument"))
