"""What is asked of a data file, and how its names are matched to that."""

import difflib
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError

GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "?", "-"}
HOW_TO_MASK = "If the model masks missing values, list the argument in target.missing."
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
# Such as "12 mm", "$5", "<0.1" or a date: a quantity that we cannot read, and no name.
_QUANTITY = re.compile(r"\W*\d|(true|false|[+-]?inf(inity)?)$", re.IGNORECASE)


@dataclass(frozen=True)
class Wanted:
    """By the names of columns or fields. The reader adds to ``levels``."""

    required: list[str]
    optional: list[str] | None  # None: all the rest
    groups: Collection[str] | None = ()  # to be coded even if they hold numbers; None: not even text is
    missing: Collection[str] = ()  # that may have gaps, which become NaN
    sole: str | None = None  # the one that takes the whole of a file that has no names
    levels: dict[str, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.required, *(self.optional or [])]

    def places(self, present: list[str]) -> dict[str, int]:
        """Where each name is: exactly, or else the only one that differs just by case, spaces, hyphens or a unit."""
        places = {}
        for name in self.names:
            for same in (str, _key, bare_key):
                found = [i for i, other in enumerate(present) if same(other) == (name if same is str else _key(name))]
                if len(found) == 1 or (found and same is str):
                    places[name] = found[0]
                    break
        if self.optional is None:
            places |= {name: index for index, name in enumerate(present) if name and index not in places.values()}
        return places

    def are_groups(self, name: str, cells: list[str]) -> bool:
        if self.groups is None or name in self.groups:
            return self.groups is not None
        return not any(map(_QUANTITY.match, cells)) and any(cell.casefold() not in GAPS for cell in cells)

    def coded(self, name: str, cells: list[str], places: list[str]) -> np.ndarray:
        """Integers from 0, in the order of the sorted levels. ``places`` says where each cell is, for an error."""
        cells, listed = [unicodedata.normalize("NFC", cell) for cell in cells], name in (self.groups or ())
        spellings: dict[str, str] = {}
        for cell, place in zip(cells, places, strict=True):
            if not listed and (other := spellings.setdefault(_key(cell).rstrip("."), cell)) != cell:
                raise InputError(
                    f"{place}: {cell!r} is nearly {other!r}. Spell them alike or, if they are two groups, list the "
                    "argument in target.groups."
                )
            if not cell or (cell.casefold() in GAPS - {"none"} and not listed):
                advice = f" If {cell!r} is a group's name, list the argument in target.groups." * bool(cell)
                raise InputError(f"{place}: the group is missing. Name one, or remove the row.{advice}")
        try:
            levels = sorted(set(cells), key=lambda cell: (np.nan_to_num(float(cell)), cell))
        except ValueError:
            levels = sorted(set(cells))
        self.levels[name], codes = levels, {level: code for code, level in enumerate(levels)}
        return np.array([codes[cell] for cell in cells], dtype=np.int64)


def bare_key(name: str) -> str:
    """Without a closing unit, as in ``Length (mm)``."""
    return _key(_UNIT.sub("", unicodedata.normalize("NFKC", name).strip()))


def absent(place: str, kind: str, name: str, present: list[str]) -> InputError:
    close = difflib.get_close_matches(name, present, 1)
    mapping = f"map one to the argument, as in +target.columns.{name if name.isidentifier() else 'y'}="
    hint = f"Rename {close[0]!r}, or {mapping}..." if close else f"Add it, give it under target.args, or {mapping}..."
    return InputError(f"{place}: there is no {kind} {name!r}, only {', '.join(map(repr, present[:20]))}. {hint}")


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
