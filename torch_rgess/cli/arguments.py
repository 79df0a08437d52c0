"""The arguments of the user's function, from the config and from the data file."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data.files import read_data
from ..errors import InputError
from ..support.precision import loses_digits

SHOWN_LEVELS = 8
Levels = dict[str, list[str]]


def arguments_of(function: Callable[..., Any], target: dict[str, Any], skip: int) -> tuple[dict[str, Any], Levels]:
    """The function's arguments after the first ``skip``, and the levels of any that are group codes."""
    parameters = list(inspect.signature(getattr(function, "forward", function)).parameters.values())[skip:]
    named = {each.name: each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    given = {
        name: np.array(value, float) if isinstance(value, list) else value for name, value in target["args"].items()
    }
    reading = {key: target[key] for key in ("columns", "groups", "missing")}
    for key, names in {"args": given, **reading}.items():
        if (unknown := set(names) - set(named)) and not takes_any:
            raise InputError(
                f"target.{key} has {min(unknown)!r}, but the function takes only: {', '.join(named) or 'nothing'}."
            )
    required = [name for name, each in named.items() if name not in given and each.default is each.empty]
    optional = [name for name in named if name not in given and name not in required]
    if target["data"] is None:
        if required or any(reading.values()):
            needed = required or next(filter(None, reading.values()))
            raise InputError(f"The function needs {', '.join(needed)}. Give a file as target.data=..., or target.args.")
        return given, {}
    data = read_data(Path(target["data"]), required, None if takes_any else optional, target["decimal"], **reading)
    if not data:
        raise InputError(f"Nothing in {target['data']} is named as an argument of the function ({', '.join(named)}).")
    # An argument such as y=None is a model's data; left out by a slip of spelling, the run would sample the prior.
    for name in optional:
        if name not in data and named[name].default is None:
            _say(f"{target['data']} has no {name!r}, so that argument stays None.")
    for name, levels in data.levels.items():
        shown = ", ".join(f"{code} = {level}" for code, level in enumerate(levels[:SHOWN_LEVELS]))
        _say(f"{name!r} is coded as {len(levels)} groups: {shown}{', ...' * (len(levels) > SHOWN_LEVELS)}")
    return {**data, **given}, data.levels


def as_tensor(name: str, value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if dtype == torch.float32 and value.dtype == np.float64 and loses_digits(torch.tensor(value)):
        _say(f"{name!r} lies too far from zero for float32, which rounds its values. Use dtype=float64, or centre it.")
    kinds = {"f": dtype, "b": torch.bool}
    return torch.tensor(value, dtype=kinds.get(value.dtype.kind, torch.long), device=device)


def _say(message: str) -> None:
    print(f"rgess: {message}", file=sys.stderr)
