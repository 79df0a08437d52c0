"""The config's target as a problem: a built-in one, or the user's own code and data."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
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
MARKS = {None: None, "point": ".", "comma": ","}


def with_absolute_paths(target: dict[str, Any]) -> dict[str, Any]:
    """So that the stored config resumes from any working directory."""
    target = dict(target)
    for key in ("path", "data"):
        if target.get(key):
            target[key] = str(Path(target[key]).expanduser().absolute())
    place, _, name = (target.get("source") or "").rpartition(":")
    if place.endswith(".py"):
        target["source"] = f"{Path(place).expanduser().absolute()}:{name}"
    return target


def build(target: dict[str, Any], device: torch.device, dtype: torch.dtype) -> tuple[Problem, Levels]:
    kind = target["kind"]
    check_choice("target.kind", kind, [*BUILT_IN, "pyro", "torch", "numpy"])
    if "decimal" in target:
        check_choice("target.decimal", target["decimal"], MARKS)
        target = {**target, "decimal": MARKS[target["decimal"]]}
    if kind in BUILT_IN:
        keys = {key: value for key, value in target.items() if key != "kind"}
        return BUILT_IN[kind](**keys, device=device, dtype=dtype), {}
    function = _load(target["source"], kind)
    arguments, levels = arguments_of(function, target, skip=0 if kind == "pyro" else 1)
    if kind != "numpy":
        arguments = {name: as_tensor(name, value, device, dtype) for name, value in arguments.items()}
    if kind == "pyro":
        from ..models.target import PyroTarget

        return Problem(PyroTarget(function, **arguments), {}), levels
    options = {key: target[key] for key in ("dim", "names", "bounds", "periodic")}
    dim = options["dim"] or len(options["names"] or options["bounds"] or [])
    if not dim:
        raise InputError("Give the number of coordinates, as target.dim=..., or their names or bounds.")
    if target["start_mean"] is not None or target["start_sd"] is not None:
        options["init"] = _start(target, dim, dtype)
    if kind == "numpy":
        box = NumpyTarget(function, vectorize=target["vectorize"], workers=target["workers"], kwargs=arguments)
        return Problem(box, options), levels
    return Problem(partial(function, **arguments), options), levels


def _load(source: str | None, kind: str) -> Callable[..., Any]:
    place, _, name = (source or "").rpartition(":")
    if not place or not name:
        raise InputError(
            f"target={kind} needs target.source=file.py:function or package.module:function; got {source!r}."
        )
    if place.endswith(".py"):
        path = Path(place)
        spec = importlib.util.spec_from_file_location(f"_rgess_{path.stem}", path)
        if not path.is_file() or spec is None or spec.loader is None:
            raise InputError(f"target.source: there is no file {path}.")
        sys.path.insert(0, str(path.parent))  # as for a script, so that it can import its neighbours
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        cloudpickle.register_pickle_by_value(module)  # workers could not import it by this name
    else:
        sys.path.insert(0, str(Path.cwd()))
        try:
            module = importlib.import_module(place)
        except ModuleNotFoundError as error:
            if not f"{place}.".startswith(f"{error.name}."):
                raise  # one of the module's own imports
            raise InputError(f"target.source: there is no module {place!r}. For a file, end its name in .py.") from None
    if not callable(function := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise InputError(f"target.source: {place} has no function {name!r}. It defines: {', '.join(own) or 'nothing'}.")
    return function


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
