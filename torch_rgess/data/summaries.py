"""Rows of totals, means and the like, which a spreadsheet leaves under its data."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .layout import Row

CLOSING = 10  # the last rows, in which alone a word that may well be data is looked at
MOST_ROWS = 100  # of one label that are looked at


class Statistic(NamedTuple):
    values: Callable[[np.ndarray], list[float]]  # that it has under each definition
    likely: bool = False  # its word seldom names anything else, such as a rating, a state or a person


def _sds(values: np.ndarray) -> list[float]:
    return [values.std(), values.std(ddof=min(len(values) - 1, 1))]


def _errors(values: np.ndarray) -> list[float]:
    return [sd / len(values) ** 0.5 for sd in _sds(values)]


def _variances(values: np.ndarray) -> list[float]:
    return [sd**2 for sd in _sds(values)]


_STATISTICS = {
    r"(grand|sub)?totals?|subtotal\w*|sum|summe|gesamt": Statistic(lambda values: [values.sum()], True),
    r"(overall|grand)?(mean|mittelwert)|meansd": Statistic(lambda values: [values.mean()], True),
    r"(overall|grand)?median": Statistic(lambda values: [float(np.median(values))], True),
    r"stdev|stddev|standarddeviation": Statistic(_sds, True),
    r"standarderror": Statistic(_errors, True),
    r"variance": Statistic(_variances, True),
    r"average|avg|ave": Statistic(lambda values: [values.mean()]),
    r"sd|std": Statistic(_sds),
    r"se|sem|stderr": Statistic(_errors),
    r"var": Statistic(_variances),
    r"min|minimum": Statistic(lambda values: [values.min()]),
    r"max|maximum": Statistic(lambda values: [values.max()]),
    r"n|count": Statistic(lambda values: [len(values)]),
}
_WORDS = re.compile("|".join(f"(?P<_{number}>{words})" for number, words in enumerate(_STATISTICS)))

Found = list[tuple[int, Row]]  # rows, with their numbers among the data


class Labels:
    """The rows that have a statistic's name in some cell. The values decide whether that is what they are."""

    def __init__(self) -> None:
        self.found: dict[tuple[int, Statistic], Found] = defaultdict(list)  # by the cell's place in its row
        self.count, self.last = 0, Row(0, [])
        self.unlabelled = 0  # the rows whose first cell is empty

    def add(self, row: Row) -> None:
        for place, cell in enumerate(row.cells):
            if not cell[:1].isdigit() and (named := _named(cell)) and len(self.found[place, named]) < MOST_ROWS:
                self.found[place, named].append((self.count, row))
        self.count, self.last, self.unlabelled = self.count + 1, row, self.unlabelled + (not row.cells[0])

    def checked(self, source: str, columns: dict[int, np.ndarray], groups: Collection[int]) -> str | None:
        """Refuses rows that hold what their label names. Returns a warning if a likely label was taken for data.

        ``columns`` has the numbers that were read, by their place in a row; ``groups``, the places listed as groups.
        """
        suspects = [
            (statistic, rows)
            for (place, statistic), rows in self.found.items()
            if place not in groups and (statistic.likely or rows[0][0] >= self.count - CLOSING)
        ]
        if self.unlabelled == 1 and self.count > 3 and not self.last.cells[0]:
            suspects.append((Statistic(_sum_or_mean), [(self.count - 1, self.last)]))
        plain = np.ones(self.count, bool)
        plain[[at for _, rows in suspects for at, _ in rows]] = False
        advice = "If it is data, list its column in target.groups or change its label."
        for statistic, rows in suspects:
            agreed = [_holds(statistic, rows, place, values, plain) for place, values in columns.items()]
            if True in agreed and (statistic.likely or False not in agreed):
                raise InputError(
                    f"{_shown(source, rows)} looks like a row of totals or statistics, not data. Remove such rows, or "
                    f"comment them out with #. {advice}"
                )
        if likely := [rows for statistic, rows in suspects if statistic.likely]:
            return (
                f"{_shown(source, likely[0])} was read as data, since its values are not what its label names. If it "
                f"is a row of totals or statistics after all, remove it. {advice}"
            )
        return None


@lru_cache(4096)
def _named(cell: str) -> Statistic | None:
    match = _WORDS.fullmatch(re.sub(r"[\W_]", "", re.sub(r"\(.*\)", "", cell[:100])).casefold())
    return match and list(_STATISTICS.values())[int(str(match.lastgroup)[1:])]


def _shown(source: str, rows: Found) -> str:
    return f"{source}, row {rows[0][1].line}: {' '.join(rows[0][1].cells)[:40]!r}"


def _holds(statistic: Statistic, rows: Found, place: int, values: np.ndarray, plain: np.ndarray) -> bool | None:
    """Whether each row has the statistic of the plain ones above it, or of those since the last. None: no telling."""
    known, since, told = plain & ~np.isnan(values), 0, None
    for at, row in rows:
        sets = [values[first:at][known[first:at]] for first in {0, since}]
        sets, since = [each for each in sets if len(each) > (not statistic.likely)], at
        if sets and not np.isnan(values[at]):
            # A spreadsheet's total is of more digits than its cells show.
            slack = _last_digit(row.cells[place]) * 0.51 + (0.01 if statistic.likely else 1e-9) * abs(values[at])
            if not (told := any(abs(values[at] - each) <= slack for some in sets for each in statistic.values(some))):
                break
    return told


def _sum_or_mean(values: np.ndarray) -> list[float]:
    return [values.sum(), values.mean()]


def _last_digit(cell: str) -> float:
    try:
        return 10.0 ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent)
    except (InvalidOperation, ValueError):
        return 0.0
