"""What is asked of a data file, and how its names are matched to that."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ..errors import InputError

GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "?", "-"}
HOW_TO_MASK = "If the model masks missing values, list the argument in target.missing."
CACHED_NAMES = 4096  # each record of a file repeats them
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
# Such as "12 mm", "$5", "<0.1" or a date: a quantity that we cannot read, and no name.
_QUANTITY = re.compile(r"\W*\d|(true|false|[+-]?inf(inity)?)$", re.IGNORECASE)


@dataclass(frozen=True)
class Wanted:
    """The columns or fields that are asked for, by name. The reader adds to ``levels``."""

    required: list[str]
    optional: list[str] | None  # None: all the rest
    groups: Collection[str] | None = ()  # to be coded even if they hold numbers; None: not even text is
    missing: Collection[str] = ()  # that may have gaps, which become NaN
    sole: str | None = None  # the one that takes the whole of a file that has no names
    levels: dict[str, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.required, *(self.optional or [])]

    @cached_property
    def _keys(self) -> set[str]:
        return set(map(_key, self.names))

    def may_be(self, present: str) -> bool:
        """Whether ``places`` could choose this name, whatever the others are."""
        return self.optional is None or _key(present) in self._keys or bare_key(present) in self._keys

    def places(self, present: list[str]) -> dict[str, int]:
        """Where each name is: exactly, or else the only one that differs just by case, spaces, hyphens or a unit."""
        exact, alike, bare = (defaultdict[str, list[int]](list) for _ in range(3))
        for index, other in enumerate(present):
            for spellings, spelling in ((exact, other), (alike, _key(other)), (bare, bare_key(other))):
                spellings[spelling].append(index)
        places = {}
        for name in self.names:
            choices = (exact[name][:1], alike[_key(name)], bare[_key(name)])
            if found := next((each for each in choices if len(each) == 1), None):
                places[name] = found[0]
        if self.optional is None:
            taken = set(places.values())
            places |= {name: index for index, name in enumerate(present) if name and index not in taken}
        return places

    def finds_any(self, present: list[str]) -> bool:
        """Whether any of the names that were asked for is there."""
        return not self.places(present).keys().isdisjoint(self.names)

    def are_groups(self, name: str, cells: Iterable[str]) -> bool:
        if self.groups is None or name in self.groups:
            return self.groups is not None
        return not any(map(_QUANTITY.match, cells)) and any(cell.casefold() not in GAPS for cell in cells)

    def coded(self, name: str, cells: Iterable[str], place: Callable[[int], str]) -> np.ndarray:
        """Code text as integers from 0, in the order of the sorted levels. ``place`` names a cell, for an error."""
        firsts: dict[str, int] = {}  # where each level first stands
        found = np.fromiter(
            (firsts.setdefault(unicodedata.normalize("NFC", cell), at) for at, cell in enumerate(cells)), np.int64
        )
        listed, spellings = name in (self.groups or ()), dict[str, str]()
        for cell, at in firsts.items():
            if not listed and (other := spellings.setdefault(_key(cell).rstrip("."), cell)) != cell:
                raise InputError(
                    f"{place(at)}: {cell!r} is nearly {other!r}. Spell them alike or, if they are two groups, list the "
                    "argument in target.groups."
                )
            if not cell or (cell.casefold() in GAPS - {"none"} and not listed):
                advice = f" If {cell!r} is a group's name, list the argument in target.groups." * bool(cell)
                raise InputError(f"{place(at)}: the group is missing. Name one, or remove the row.{advice}")
        try:
            levels = sorted(firsts, key=lambda cell: (np.nan_to_num(float(cell)), cell))
        except ValueError:
            levels = sorted(firsts)
        self.levels[name], codes = levels, np.empty(len(found), np.int64)
        codes[[firsts[level] for level in levels]] = range(len(levels))
        return codes[found]


@lru_cache(CACHED_NAMES)
def bare_key(name: str) -> str:
    """A name without its closing unit, as in ``Length (mm)``."""
    return _key(_UNIT.sub("", unicodedata.normalize("NFKC", name).strip()))


def absent(place: str, kind: str, name: str, present: list[str]) -> InputError:
    close = difflib.get_close_matches(name, present, 1)
    mapping = f"map one to the argument, as in +target.columns.{name if name.isidentifier() else 'y'}="
    hint = f"Rename {close[0]!r}, or {mapping}..." if close else f"Add it, give it under target.args, or {mapping}..."
    return InputError(f"{place}: there is no {kind} {name!r}, only {', '.join(map(repr, present[:20]))}. {hint}")


@lru_cache(CACHED_NAMES)
def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
