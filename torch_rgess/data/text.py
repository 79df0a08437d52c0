"""A file's text, however it was encoded."""

import codecs
import io
from collections.abc import Iterator
from functools import partial

from ..errors import InputError
from .source import Source

MAX_LINE = 10**8  # characters in a line of a table
_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PADDING = "\x1a\x00"  # at the end of a file


class Text:
    """A file's text, decoded by its byte-order mark or the pattern of its bytes. One pass finds that, and its size."""

    def __init__(self, source: Source) -> None:
        self.path, self._source = source.path, source
        with source.open() as file:
            opening = file.read(200)
        if opening.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{self.path} is a spreadsheet or an archive, not text. Export it as CSV.")
        named = next((name for mark, name in _MARKS if opening.startswith(mark)), None)
        if named is None and opening.count(0) > len(opening) // 4:
            named = "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
        try:
            self._measure(named or "utf-8", "strict")
        except UnicodeDecodeError as error:
            if named is not None:
                raise InputError(f"{self.path} is not valid {named} ({error.reason}). Save it as UTF-8.") from None
            self._measure("cp1252", "replace")  # digits are the same in every legacy code page

    def _measure(self, encoding: str, errors: str) -> None:
        self._encoding, self.characters, feeds, returns = encoding, 0, 0, 0
        with self._source.open() as file:
            for piece in codecs.iterdecode(self._source.pieces(file), encoding, errors):
                self.characters += len(piece)
                feeds, returns = feeds + piece.count("\n"), returns + ("\r" in piece and piece.count("\r"))
        self.line_count = max(feeds, returns) + 1

    def _open(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self._source.open(), self._encoding, "replace")

    def lines(self) -> Iterator[str]:
        with self._open() as file:
            for number, line in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), 1):
                if len(line) > MAX_LINE:
                    raise InputError(
                        f"{self.path}, row {number}: it is over {MAX_LINE:,} characters long, the limit for a table. "
                        "Check that the file is one, or save it with numpy.save."
                    )
                yield (line.lstrip("\ufeff") if number == 1 else line).rstrip(_PADDING)

    def whole(self) -> str:
        with self._open() as file:
            return file.read().lstrip("\ufeff").rstrip(_PADDING)
