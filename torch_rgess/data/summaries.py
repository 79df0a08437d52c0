"""Rows of totals, means and the like, which a spreadsheet leaves under its data."""

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

import numpy as np

from .cells import is_number
from .layout import Row

CLOSING = 10  # the last rows, in which they are looked for
_TOTAL = re.compile(r"(grand|sub)?totals?|sum|summe|gesamt")
_SURE = re.compile(r"(overall|grand)?(mean|median|mittelwert)|meansd|stdev|stddev|standard(deviation|error)|variance")

Statistic = Callable[[np.ndarray], list[float]]  # the values that it has under each definition


def _sds(values: np.ndarray) -> list[float]:
    return [values.std(), values.std(ddof=min(len(values) - 1, 1))]


# Words that may as well name a rating, a state or a person. They count only beside the value that they would stand for.
_STATISTICS: dict[str, Statistic] = {
    r"average|avg|ave": lambda values: [values.mean()],
    r"sd|std": _sds,
    r"se|sem|stderr": lambda values: [sd / len(values) ** 0.5 for sd in _sds(values)],
    r"var": lambda values: [sd**2 for sd in _sds(values)],
    r"min|minimum": lambda values: [values.min()],
    r"max|maximum": lambda values: [values.max()],
    r"n|count": lambda values: [len(values)],
}


def summary_row(body: list[Row], columns: dict[int, np.ndarray]) -> Row | None:
    """The first that is one. ``columns`` has the numbers that were read, by their place in a row."""
    for row in body:
        if any(re.match(r"sub-? ?totals?\b", cell, re.IGNORECASE) for cell in row.cells):
            return row
    for at in range(max(len(body) - CLOSING, 1), len(body)):
        for place, cell in enumerate(body[at].cells):
            word = re.sub(r"[\W_]", "", re.sub(r"\(.*\)", "", cell)).casefold()
            if _TOTAL.fullmatch(word):
                return body[at]
            if is_number(cell) or any(row.cells[place : place + 1] == [cell] for row in body[:at]):
                continue  # a level of this column
            unlabelled = not cell and place == 0 and at == len(body) - 1 and at > 2
            named = (each for words, each in _STATISTICS.items() if re.fullmatch(words, word))
            statistic = _sum_or_mean if unlabelled else next(named, None)
            if _SURE.fullmatch(word) or (statistic is not None and _is_of_rest(statistic, body[at], at, columns)):
                return body[at]
    return None


def _is_of_rest(statistic: Statistic, row: Row, at: int, columns: dict[int, np.ndarray]) -> bool:
    agreed = []
    for index, values in columns.items():
        above = values[:at][~np.isnan(values[:at])]
        if len(above) > 1 and not np.isnan(values[at]):
            slack = _last_digit(row.cells[index]) * 0.51 + 1e-9 * abs(values[at])
            agreed.append(any(abs(values[at] - each) <= slack for each in statistic(above)))
    return bool(agreed) and all(agreed)


def _sum_or_mean(values: np.ndarray) -> list[float]:
    return [values.sum(), values.mean()]


def _last_digit(cell: str) -> float:
    try:
        return 10.0 ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent)
    except (InvalidOperation, ValueError):
        return 0.0
