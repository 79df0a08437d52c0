"""The errors and warnings that are addressed to the user, and the checks that raise them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something that the user gave cannot work. The message names the cause and the fix."""


class SamplingWarning(UserWarning):
    """The run went on, but there is something that the user should know."""


def check_count(name: str, value: object, least: int = 1, optional: bool = False, most: float = math.inf) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    _check_limit(name, value, most)


def check_amount(name: str, value: object, zero: bool = False, optional: bool = False, most: float = 1e300) -> None:
    if value is None and optional:
        return
    number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < math.inf or (number == 0 and not zero):
        raise InputError(f"{name} must be a finite number, {'0 or more' if zero else 'above 0'}; got {value!r}.")
    _check_limit(name, value, most)


def _check_limit(name: str, value: Any, most: float) -> None:
    if value > most:
        limit = f"{most:,}" if isinstance(most, int) else f"{most:g}"
        raise InputError(f"{name} is above its limit of {limit}. Lower {name}, which may be a slip.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def first_line(error: BaseException) -> str:
    """A short account of someone else's exception, to quote in a message of ours."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:200]}" if lines else type(error).__name__


def add_advice(error: BaseException, advice: str) -> None:
    """Add a line to the message of someone else's error. It keeps its type, for callers that catch it."""
    plain = error.args in ((), (str(error),)) and type(error).__str__ is BaseException.__str__
    if plain and not isinstance(error, SystemExit):
        error.args = (f"{error}\n{advice}".lstrip(),)
    else:
        error.add_note(advice)
