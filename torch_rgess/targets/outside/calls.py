"""One call of the user's function. This runs in workers too, so it must not import torch, which takes seconds."""

import signal
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, first_line

FAULTS = RAISED, EXITED, DIED, TIMED_OUT = "raised", "exited", "killed a worker", "timed out"
MISUSED = "misused"  # it returned something that is no log-density, which is never a matter of one point


class Fault(NamedTuple):
    kind: str
    text: str  # what follows "the function"
    error: BaseException | None = None


Answer = np.ndarray | Fault
"""``[rows, 1 + blobs]``, the log-density first. A function that has a gradient has that next, or NaN if not asked."""


class Differentiated(np.ndarray):
    """Points at which the gradient is wanted too."""


class Overdue(BaseException):
    """Raised inside a call that has outlasted its time. The function's own handlers of errors let it through."""


@dataclass(frozen=True)
class Caller:
    fn: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    columns: dict[str, np.ndarray] | None  # of each name, in its shape, if the function takes a dict
    gradient: bool | Callable[..., Any] = False

    def __call__(self, x: np.ndarray) -> Answer:
        """Call the function at a point, ``[dim]``, or a batch, ``[n, dim]``."""
        wanted, x = isinstance(x, Differentiated), np.asarray(x)
        returned = self._guarded(self.fn, x)
        if isinstance(returned, Fault):
            return returned
        try:
            gradient = None
            if self.gradient is True:
                returned, gradient = _parted(returned)
            table = _of_point(returned)[None] if x.ndim == 1 else _of_batch(returned, *x.shape)
            if not self.gradient:
                return table
            slopes, finite = np.full((len(table), x.shape[-1]), np.nan), np.isfinite(table[:, 0])
            if callable(self.gradient) and wanted and finite.any():  # it may well fail outside the support
                inside = x if x.ndim == 1 else x[finite]
                if isinstance(gradient := self._guarded(self.gradient, inside), Fault):
                    return gradient
                slopes[finite] = self._flat(gradient, inside.shape)
            elif self.gradient is True and finite.any():
                slopes[:] = self._flat(gradient, x.shape)
            return np.concatenate([table[:, :1], slopes, table[:, 1:]], 1)
        except InputError as error:
            return Fault(MISUSED, str(error))

    def _guarded(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        # The function may change its argument in place.
        given = x.copy() if self.columns is None else {name: x.take(at, -1) for name, at in self.columns.items()}
        try:
            with np.errstate(all="ignore"):  # NaN and -inf are ordinary answers, and are counted
                return function(given, *self.args, **self.kwargs)
        except (Exception, SystemExit) as error:
            if _from_signal(error):
                raise
            if isinstance(error, SystemExit):
                return Fault(EXITED, f"exited with {error.code!r}")
            return Fault(RAISED, f"raised {first_line(error)}", error)

    def _flat(self, gradient: Any, shape: tuple[int, ...]) -> np.ndarray:
        """A gradient in the points' own shape. By name, it may leave out a parameter that is held fixed."""
        if isinstance(gradient, Mapping) and self.columns is not None and gradient.keys() <= self.columns.keys():
            flat = np.zeros(shape)
            for name, values in gradient.items():
                if (values := _real(values)).shape != (*shape[:-1], *self.columns[name].shape):
                    raise InputError(
                        f"The gradient by {name!r} has shape {list(values.shape)}, unlike {name!r} itself."
                    )
                flat[..., self.columns[name]] = values
            return flat
        if not isinstance(gradient, Mapping | None):
            flat = gradient if type(gradient) is np.ndarray and gradient.dtype == np.float64 else _real(gradient)
            if flat.shape == shape or (shape[-1] == 1 and flat.shape == shape[:-1]):
                return flat.reshape(shape)
        raise InputError(f"The gradient must have the shape of the points, {list(shape)}; got {gradient!r:.80}.")


def _parted(returned: Any) -> tuple[Any, Any]:
    """The log-density with its blobs, and the gradient. Outside the support a point needs none."""
    if isinstance(returned, tuple) and len(returned) > 1:
        return (returned[0], *returned[2:]) if len(returned) > 2 else returned[0], returned[1]
    if isinstance(returned, float) and not np.isfinite(returned):
        return returned, None
    raise InputError(
        f"With gradient=True the function must return (log_density, gradient); it returned {returned!r:.80}."
    )


def overdue(seconds: float) -> Fault:
    return Fault(TIMED_OUT, f"outlasted its timeout of {seconds:g} s")


def wrong_shape(shape: tuple[int, ...], rows: int, dim: int) -> InputError:
    hint = {
        (): "It summed over the whole batch: sum over the last axis alone, with .sum(-1).",
        (rows, 1): "Drop the last axis, with .squeeze(-1).",
        (rows, dim): "Sum over the coordinates, with .sum(-1).",
    }.get(shape, "Index coordinates as x[:, i], and check dim.")
    return InputError(
        f"log_prob must return one value for each row, but for a batch of shape [{rows}, {dim}] it returned shape "
        f"{list(shape)}, not [{rows}]. {hint}"
    )


def _from_signal(error: BaseException) -> bool:
    """Whether an error came from a handler of SIGTERM, which raises in whatever code is running."""
    numbers = signal.valid_signals() - {getattr(signal, "SIGALRM", None)}  # an alarm is the function's own timeout
    codes = [getattr(signal.getsignal(number), "__code__", None) for number in numbers]
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def _of_point(returned: Any) -> np.ndarray:
    if isinstance(returned, float):
        return np.array([returned])
    # Not a list, which a function of a batch may well make of one point's coordinates.
    value, *blobs = returned if isinstance(returned, tuple) and returned else [returned]
    if value is None or (value := _real(value)).size != 1:
        raise InputError(
            f"The function must return one number for a point, or a tuple of it and its blobs; it returned "
            f"{returned!r:.80}."
        )
    value = value.reshape(1)
    # emcee's users return anything at all beside -inf.
    return np.concatenate([value, *(_blob(each).ravel() for each in blobs)]) if np.isfinite(value[0]) else value


def _of_batch(returned: Any, rows: int, dim: int) -> np.ndarray:
    if isinstance(returned, list) and len(returned) == rows and any(isinstance(each, tuple) for each in returned):
        return padded([_of_point(each)[None] for each in returned])  # as emcee takes a batch's blobs
    has_blobs = isinstance(returned, tuple) and len(returned) > 0 and np.ndim(returned[0]) > 0
    values, *blobs = returned if has_blobs else [returned]
    if (values := _real(values)).shape != (rows,):
        raise wrong_shape(values.shape, rows, dim)
    blobs = [_blob(each) for each in blobs]
    if any(each.shape[:1] != (rows,) for each in blobs):
        shapes = [list(each.shape) for each in blobs]
        raise InputError(f"Each blob of a batch needs a row for each of its {rows} points; their shapes are {shapes}.")
    return np.column_stack([values, *(each.reshape(rows, -1) for each in blobs)])


def padded(tables: list[np.ndarray]) -> np.ndarray:
    """Answers one above another. A rejected point may have fewer blobs, and gets NaN for them."""
    widths = {table.shape[1] for table in tables}
    if len(widths) == 1:
        return np.concatenate(tables)
    check_blobs({table.shape[1] - 1 for table in tables if np.isfinite(table[:, 0]).any()})
    return np.concatenate([widened(table, max(widths)) for table in tables])


def widened(table: np.ndarray, width: int) -> np.ndarray:
    return np.concatenate([table[:, :width], np.full((len(table), max(width - table.shape[1], 0)), np.nan)], 1)


def check_blobs(counts: set[int]) -> None:
    if len(counts) > 1:
        raise InputError(
            f"The function returned {min(counts)} blob(s) at one point and {max(counts)} at another. Return as many "
            "wherever the log-density is finite, with NaN for any that is missing."
        )


def _blob(value: Any) -> np.ndarray:
    if np.iscomplexobj(value):
        raise InputError("A blob is complex. Return its real and imaginary parts as two.")
    return _real(np.nan if value is None else value)


def _real(values: Any) -> np.ndarray:
    """An answer as real numbers. A masked or complex value, as ``numpy.emath.log(-1)`` gives, becomes NaN."""
    try:
        array: Any = np.ma.asarray(values)
        if array.dtype.kind in "SU":
            raise TypeError
        if array.dtype.kind == "c":
            array = np.ma.masked_where(array.imag != 0, array.real)
        return np.array(array.astype(np.float64).filled(np.nan))
    except (TypeError, ValueError):
        raise InputError(f"The log-density and its blobs must be numbers or arrays; got {values!r:.80}.") from None
