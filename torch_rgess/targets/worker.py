"""The part of a black box that runs in worker processes. It must not import torch, which takes seconds."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ..errors import InputError

_FUNCTIONS: dict[str, Callable[[np.ndarray], Any]] = {}
KEPT = 8  # functions that a long-lived pool's worker remembers


def install(token: str, parcel: bytes) -> None:
    if token not in _FUNCTIONS:
        _FUNCTIONS[token] = cloudpickle.loads(parcel)
        for old in list(_FUNCTIONS)[:-KEPT]:
            _FUNCTIONS.pop(old, None)


def run(task: tuple[str, bytes | None, np.ndarray, bool]) -> np.ndarray | None:
    """The task's values, or None if this worker has not been sent the function yet."""
    token, parcel, points, vectorize = task
    if parcel is not None:
        install(token, parcel)
    return evaluate(_FUNCTIONS[token], points, vectorize) if token in _FUNCTIONS else None


def evaluate(function: Callable[[np.ndarray], Any], points: np.ndarray, vectorize: bool) -> np.ndarray:
    with np.errstate(all="ignore"):  # NaN and -inf are ordinary answers, and are counted
        if vectorize:
            return _real(function(points))
        return np.array([_one(function, point) for point in points], dtype=np.float64)


def _one(function: Callable[[np.ndarray], Any], point: np.ndarray) -> float:
    try:
        value = function(point)
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.nan
    except ValueError as error:
        if "math domain error" in str(error):  # math.log(-1), where NumPy gives NaN
            return np.nan
        raise
    if isinstance(value, float):
        return value
    if value is None or isinstance(value, tuple) or np.size(value) != 1:
        raise InputError(f"The function must return one number for a point, without blobs; it returned {value!r:.80}.")
    return float(np.reshape(_real(value), ()))


def _real(values: Any) -> np.ndarray:
    """A masked value, or a complex one such as ``numpy.emath.log(-1)`` gives, is no log-density, and so is NaN."""
    values = np.ma.asarray(values)
    if values.dtype.kind == "c":
        values = np.ma.masked_where(values.imag != 0, values.real)
    return np.array(values.astype(np.float64).filled(np.nan))
