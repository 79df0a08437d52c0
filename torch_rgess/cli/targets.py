"""The config's target as a problem: a built-in one, or the user's own code and data."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import torch
from torch.distributions import Independent, Normal

from .. import problems
from ..errors import InputError, check_choice
from ..problems import Problem
from ..targets.black_box import NumpyTarget
from .arguments import Levels, arguments_of, as_tensor

BUILT_IN: dict[str, Callable[..., Problem]] = {
    "litters": problems.litters,
    "four_modes": problems.four_modes,
    "covtype": problems.covtype,
    "planets": problems.planets,
}
EXACT_IN_FLOAT32 = ("litters", "four_modes", "covtype")  # their data are counts, or standardised from whole numbers
MARKS = {None: None, "point": ".", "comma": ","}


def with_absolute_paths(target: dict[str, Any]) -> dict[str, Any]:
    """Make the target's paths absolute, so that the stored config resumes from any working directory."""
    target = dict(target)
    for key in ("path", "data"):
        if target.get(key):
            target[key] = str(Path(target[key]).expanduser().absolute())
    for key in ("source", "prior"):
        place, _, name = (target.get(key) or "").rpartition(":")
        if place.endswith(".py"):
            target[key] = f"{Path(place).expanduser().absolute()}:{name}"
    return target


def build(target: dict[str, Any], device: torch.device, dtype: torch.dtype | None) -> tuple[Problem, Levels]:
    """The problem, and the levels of its group codes. With no ``dtype``, data from files are float64."""
    kind = target["kind"]
    dtype = dtype or (torch.float32 if kind in EXACT_IN_FLOAT32 else torch.float64)
    check_choice("target.kind", kind, [*BUILT_IN, "pyro", "torch", "numpy"])
    if "decimal" in target:
        check_choice("target.decimal", target["decimal"], MARKS)
        target = {**target, "decimal": MARKS[target["decimal"]]}
    if kind in BUILT_IN:
        keys = {key: value for key, value in target.items() if key != "kind"}
        return BUILT_IN[kind](**keys, device=device, dtype=dtype), {}
    function = _load(target["source"], "source", kind)
    arguments, levels = arguments_of(function, target, skip=0 if kind == "pyro" else 1)
    if kind != "numpy":
        arguments = {name: as_tensor(name, value, device, dtype) for name, value in arguments.items()}
    if kind == "pyro":
        from ..models.target import PyroTarget

        return Problem(PyroTarget(function, **arguments), {}), levels
    options = {key: target[key] for key in ("dim", "names", "bounds", "periodic")}
    dim = options["dim"] or len(options["names"] or options["bounds"] or [])
    if target["prior"] is not None:
        options["prior"] = _load(target["prior"], "prior", kind)
    elif not dim:
        raise InputError("Give the number of coordinates, as target.dim=..., or their names, bounds or prior.")
    if target["start_mean"] is not None or target["start_sd"] is not None:
        if not dim:
            raise InputError("target.start_mean and start_sd need target.dim. With a prior, a run needs no start.")
        options["init"] = _start(target, dim, dtype)
    if kind == "numpy":
        keys = {key: target[key] for key in ("vectorize", "workers", "as_dict", "on_error", "timeout")}
        return Problem(NumpyTarget(function, kwargs=arguments, **keys), options), levels
    return Problem(partial(function, **arguments), options), levels


def _load(source: str | None, key: str, kind: str) -> Any:
    """What ``target.source`` or ``target.prior`` names."""
    place, _, name = (source or "").rpartition(":")
    what = "function" if key == "source" else "name"
    if not place or not name:
        raise InputError(f"target={kind} needs target.{key}=file.py:{what} or package.module:{what}; got {source!r}.")
    module = _from_file(Path(place), key) if place.endswith(".py") else _from_package(place, key)
    if (found := getattr(module, name, None)) is None or (key == "source" and not callable(found)):
        own = [each for each, value in vars(module).items() if _is_own(value, module)]
        raise InputError(f"target.{key}: {place} has no {what} {name!r}. It defines: {', '.join(own) or 'nothing'}.")
    return found


def _is_own(value: Any, module: ModuleType) -> bool:
    prior = isinstance(value, list | dict) and value is not vars(module).get("__builtins__")
    return prior or getattr(value, "__module__", None) == module.__name__


def _from_file(path: Path, key: str) -> ModuleType:
    name = f"_rgess_{path.stem}"
    if key == "prior" and getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]  # it has just been run for the likelihood
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"target.{key}: there is no file {path}.")
    sys.path.insert(0, str(path.parent))  # as for a script, so that it can import its neighbours
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # workers could not import it by this name
    return module


def _from_package(place: str, key: str) -> ModuleType:
    sys.path.insert(0, str(Path.cwd()))
    try:
        return importlib.import_module(place)
    except ModuleNotFoundError as error:
        if not f"{place}.".startswith(f"{error.name}."):
            raise  # one of the module's own imports
        raise InputError(f"target.{key}: there is no module {place!r}. For a file, end its name in .py.") from None


def _start(target: dict[str, Any], dim: int, dtype: torch.dtype) -> Independent:
    try:
        mean, sd = (
            torch.tensor(default if target[key] is None else target[key], dtype=dtype).expand(dim)
            for key, default in (("start_mean", 0.0), ("start_sd", 1.0))
        )
        return Independent(Normal(mean, sd, validate_args=True), 1)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"target.start_mean and start_sd must each be one number or {dim}, and start_sd positive."
        ) from None
