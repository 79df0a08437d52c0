"""Batched regional elliptical slice sampling, for posteriors with several modes or no usable gradient.

The names in ``__all__`` are the public interface; every other module is internal, but for ``integrations.cobaya``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support import moved as _moved

__version__ = "0.3.0"

if TYPE_CHECKING:
    from .errors import InputError, SamplingWarning
    from .integrations.jax import JaxTarget
    from .integrations.pymc import PyMCTarget
    from .mixtures.mixture import Mixture
    from .models.kernel import RGESS
    from .models.target import PyroTarget
    from .options import Execution, Output, Sampler, Stop
    from .results.comparison import compare
    from .results.loading import load
    from .results.result import Result
    from .sampling import sample
    from .targets.black_box import NumpyTarget
    from .targets.function import GaussianPriorTarget
    from .targets.mapped import ModelTarget

__all__ = [
    "RGESS",
    "Execution",
    "GaussianPriorTarget",
    "InputError",
    "JaxTarget",
    "Mixture",
    "ModelTarget",
    "NumpyTarget",
    "Output",
    "PyMCTarget",
    "PyroTarget",
    "Result",
    "Sampler",
    "SamplingWarning",
    "Stop",
    "compare",
    "load",
    "sample",
]

# Names load on first use, so that a black box's worker processes start without importing torch.
_HOMES = {
    "RGESS": "models.kernel",
    "Execution": "options",
    "GaussianPriorTarget": "targets.function",
    "InputError": "errors",
    "JaxTarget": "integrations.jax",
    "Mixture": "mixtures.mixture",
    "ModelTarget": "targets.mapped",
    "NumpyTarget": "targets.black_box",
    "Output": "options",
    "PyMCTarget": "integrations.pymc",
    "PyroTarget": "models.target",
    "Result": "results.result",
    "Sampler": "options",
    "SamplingWarning": "errors",
    "Stop": "options",
    "compare": "results.comparison",
    "load": "results.loading",
    "sample": "sampling",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
