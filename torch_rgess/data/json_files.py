"""The wanted fields of a JSON file, in any orientation of pandas' ``to_json``.

Python's decoder reads one field or record at a time, so that those which are not wanted are never all held.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from ..errors import InputError
from ..support.memory import check_memory
from .source import TO_SHRINK
from .text import Text
from .wanted import Wanted

_SPACE = re.compile(r"\s*")
# Checks a value and finds its end, with a small integer in place of each number and object.
_SKIPPER = json.JSONDecoder(parse_float=len, parse_int=len, object_pairs_hook=len)


def read_json(text: Text, wanted: Wanted) -> Any:
    """Fields by name; or the one list of a file with no names, if one argument takes it whole."""
    check_memory(3 * text.characters, f"Reading {text.path}", TO_SHRINK)
    try:
        return _Document(text, wanted).fields()
    except json.JSONDecodeError as error:
        raise InputError(
            f"{text.path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
        ) from None
    except InputError:
        raise
    except ValueError as error:  # a whole number of thousands of digits
        raise InputError(f"{text.path} cannot be read ({str(error).partition(':')[0]}). Correct it.") from None


class _Document:
    """A JSON text, whose values are named by the place at which they start."""

    def __init__(self, text: Text, wanted: Wanted) -> None:
        self.path, self.text, self.wanted = text.path, text.whole(), wanted
        self.decoder = json.JSONDecoder(object_pairs_hook=self._unique)

    def fields(self) -> Any:
        start, is_object = self._next(0), self.text.startswith("{", self._next(0))
        members, end = self._members(start) if is_object else ({}, self._skip(start))
        if self._next(end) < len(self.text):  # several values are one record to a line
            return self._from_rows(self._lines(start))
        if self.text.startswith("[", start):
            return self._from_rows(self._elements(start))
        if not members:
            raise self._shapeless()
        if not self.wanted.finds_any(list(members)):
            has_rows = self.text.startswith("[", members.get("data", start))
            if "schema" in members and has_rows:
                return self._from_rows(self._elements(members["data"]))
            if has_rows and self.text.startswith("[", members.get("columns", start)):
                names = list(map(str, self._value(members["columns"])))
                return self._columns(self._named(names, row) for row in self._elements(members["data"]))
            are_records = all(self.text.startswith("{", at) for at in members.values())
            if are_records and self.wanted.finds_any(list(self._value(next(iter(members.values()))))):
                return self._columns(map(self._value, members.values()))
        return {name: self._value(at) if self.wanted.may_be(name) else None for name, at in members.items()}

    def _from_rows(self, rows: Iterator[Any]) -> Any:
        if (first := next(rows, rows)) is rows:
            raise self._shapeless()
        rows = chain([first], rows)
        if isinstance(first, dict):
            return self._columns(rows)
        if self.wanted.sole is not None:
            return list(rows)
        if not isinstance(first, list):
            return {"0": list(rows)}
        names = [str(column) for column in range(len(first))]
        return self._columns(self._named(names, row) for row in rows)

    def _columns(self, records: Iterable[Any]) -> dict[str, Any]:
        kept: dict[str, list[Any]] = {}
        names: dict[str, None] = {}
        for count, record in enumerate(records):
            if not isinstance(record, dict):
                raise self._shapeless()
            for name in [name for name in record if name not in names]:
                names[name] = None
                if self.wanted.may_be(name):
                    kept[name] = [None] * count
            for name, column in kept.items():
                column.append(record.get(name))
        return names | kept

    def _named(self, names: list[str], row: Any) -> dict[str, Any]:
        if not isinstance(row, list) or len(row) != len(names):
            raise InputError(f"{self.path}: each row must have one value for each of the {len(names)} columns.")
        return dict(zip(names, row, strict=True))

    def _members(self, start: int) -> tuple[dict[str, int], int]:
        """Where each of an object's values is, and where it ends."""
        pairs, at = [], self._next(start + 1)
        more = not self.text.startswith("}", at)
        while more:
            self._expect('"', at, "property name enclosed in double quotes")
            name, at = self.decoder.raw_decode(self.text, at)
            self._expect(":", at := self._next(at), "':' delimiter")
            pairs.append((name, at := self._next(at + 1)))
            at, more = self._after(self._skip(at), "}")
        return self._unique(pairs), at + 1

    def _elements(self, start: int) -> Iterator[Any]:
        at = self._next(start + 1)
        more = not self.text.startswith("]", at)
        while more:
            value, at = self.decoder.raw_decode(self.text, at)
            at, more = self._after(at, "]")
            yield value

    def _lines(self, at: int) -> Iterator[Any]:
        while at < len(self.text):
            value, at = self.decoder.raw_decode(self.text, at)
            at = self._next(at)
            yield value

    def _after(self, end: int, closing: str) -> tuple[int, bool]:
        """The place of the next item and True, or of the closing bracket and False."""
        if self.text.startswith(closing, at := self._next(end)):
            return at, False
        self._expect(",", at, "',' delimiter")
        return self._next(at + 1), True

    def _expect(self, mark: str, at: int, what: str) -> None:
        if not self.text.startswith(mark, at):
            raise json.JSONDecodeError(f"Expecting {what}", self.text, at)

    def _next(self, at: int) -> int:
        space = _SPACE.match(self.text, at)
        assert space is not None
        return space.end()

    def _skip(self, at: int) -> int:
        return _SKIPPER.raw_decode(self.text, at)[1]

    def _value(self, at: int) -> Any:
        return self.decoder.raw_decode(self.text, at)[0]

    def _unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            twice = Counter(name for name, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{self.path}: the field {twice!r} appears twice. Keep one.")
        return fields

    def _shapeless(self) -> InputError:
        return InputError(f'{self.path} must hold named fields, such as {{"y": [1, 2]}}, or a list of such records.')
