"""Where released pickles look for classes that have since moved. A move of a picklable class adds a line here."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
PACKAGE = __name__.partition(".")[0]

# Old module -> old name -> its present place.
MOVED = {
    "result": {"Result": "results.result:Result", "Layout": "engine.layout:Layout"},
    "diagnostics.summary": {"Summary": "results.summary:Summary"},
    "runs.observer": {"HeldDraws": "results.draws:HeldDraws"},
    "runs.reading": {"StoredDraws": "results.draws:StoredDraws", "_Thinned": "results.draws:Thinned"},
    "targets.pyro_model": {"PyroTarget": "models.target:PyroTarget"},
    "symmetry.cell": {"Cell": "symmetry.fundamental_domain:FundamentalDomain"},
    "pyro_kernel": {"RGESS": "models.kernel:RGESS"},
}


class _OldModule(ModuleType):
    """Stands in for an old module, and imports nothing until pickle asks it for a class."""

    def __getattr__(self, name: str) -> Any:
        place = MOVED[self.__name__.partition(".")[2]].get(name)
        if place is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, present = place.partition(":")
        return getattr(import_module(f"{PACKAGE}.{module}"), present)


def formerly(**present: str) -> Callable[[Class], Class]:
    """Let a class read pickles in which its fields had other names, given as ``old="present"``."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({present.get(name, name): value for name, value in state.items()})

    def decorate(cls: Class) -> Class:
        cls.__setstate__ = set_state  # type: ignore[attr-defined]
        return cls

    return decorate


def install() -> None:
    for old in MOVED:
        old_module = sys.modules[f"{PACKAGE}.{old}"] = _OldModule(f"{PACKAGE}.{old}")
        old_module.__spec__ = ModuleSpec(old_module.__name__, None)
