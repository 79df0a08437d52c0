"""A log-density written in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import InputError, NumpyTarget

SIZES = (8, 64, 512)  # of the batches that are compiled


class JaxTarget(NumpyTarget):
    """A JAX log-density of one point. It is vectorised, compiled and differentiated for you, in float64.

    Args:
        fn: maps one point, ``[dim]``, to its log-density; with ``prior``, to its log-likelihood.
        gradient: False for a function that JAX cannot differentiate, such as one with a ``while_loop``.
    """

    def __init__(self, fn: Callable[[Any], Any], *, gradient: bool = True) -> None:
        try:
            import jax
        except ImportError:
            raise ImportError("JaxTarget needs JAX: pip install jax, or this package's jax extra.") from None
        if not callable(fn):
            raise InputError(f"JaxTarget needs a function; got {type(fn).__name__}.")

        @jax.jit  # so that its Python runs once, however many sizes are compiled
        def scalar(x: Any) -> Any:
            value = fn(x)
            if isinstance(value, tuple) or np.shape(value) != ():
                raise InputError(f"A JaxTarget's function must return one number for one point; got {value!r:.80}.")
            return value

        values, gradients = _Padded(jax.jit(jax.vmap(scalar))), _Padded(jax.jit(jax.vmap(jax.grad(scalar))))
        super().__init__(values, gradient=bool(gradient) and gradients, vectorize=True)


class _Padded:
    """A compiled function of a batch, which is only ever given one of a few sizes."""

    def __init__(self, compiled: Callable[[Any], Any]) -> None:
        self.compiled = compiled

    def __call__(self, x: np.ndarray) -> np.ndarray:
        import jax

        parts = []
        while len(x):
            size = max(size for size in SIZES if size == SIZES[0] or size <= 2 * len(x))
            rows, x = x[:size], x[size:]
            try:
                with jax.enable_x64(True):
                    parts.append((self.compiled(rows[np.arange(size) % len(rows)]), len(rows)))
            except (TypeError, ValueError) as error:
                raise _explained(error) from error
        return np.concatenate([np.asarray(part)[:count] for part, count in parts])


def _explained(error: Exception) -> Exception:
    if isinstance(error, InputError):
        return InputError(str(error))
    text = str(error)
    if "Reverse-mode differentiation" in text or "JVP" in text:
        advice = "JAX cannot differentiate it: pass gradient=False"
    elif "float32" in text and "float64" in text:
        advice = 'It gets float64 points: call jax.config.update("jax_enable_x64", True) before you make its arrays'
    else:
        advice = "It must take one point of shape [dim], and work under jax.jit: check dim, and use jnp.where for an if"
    return InputError(f"The JAX function raised {type(error).__name__}: {text.splitlines()[0][:200]} {advice}.")
