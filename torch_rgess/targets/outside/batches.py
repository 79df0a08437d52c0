"""From a batch of points to their answers: the pool's calls, with each failure rejected or raised."""

from collections.abc import Callable
from contextlib import closing
from typing import NoReturn

import numpy as np

from ...errors import InputError, add_advice
from ...support.usage import Spent, Usage
from .calls import MISUSED, RAISED, Answer, Fault, padded
from .journal import Journal
from .pools import LocalPool

MISTAKES = (IndexError, ValueError, TypeError, AssertionError)  # what a function of a batch raises at one point


class Batches:
    def __init__(
        self,
        worker_pool: LocalPool,
        usage: Usage,
        vectorize: bool | None,
        rejects: bool,
        show: Callable[[np.ndarray], str],
    ) -> None:
        self.worker_pool, self.usage, self.vectorize, self.rejects, self.show = (
            worker_pool,
            usage,
            vectorize,
            rejects,
            show,
        )
        self.journal: Journal | None = None

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, dict[int, Fault]]:
        """``[n, 1 + blobs]`` answers, and the rows that were rejected. Each has been counted once already."""
        found: dict[int, tuple[np.ndarray, Answer]] = {}  # by first row
        rows = np.arange(len(points))
        if self.vectorize is None:
            rows = self._detect(points, found)
        if self.journal:
            recalled = [(row, self.journal.answer(points[row])) for row in rows.tolist()]
            found |= {row: (np.array([row]), answer) for row, answer in recalled if answer is not None}
            rows = np.array([row for row, answer in recalled if answer is None], dtype=int)
        if not self.vectorize:
            pieces = list(rows[:, None])
        else:
            pieces = np.array_split(rows, min(len(rows), self.worker_pool.size)) if len(rows) else []
        while pieces := self._answer(points, pieces, found):  # each pass halves the batches that failed
            self.usage.charge(sum(map(len, pieces)))
        faults = {first: answer for first, (_, answer) in sorted(found.items()) if isinstance(answer, Fault)}
        tables = [np.full((1, 1), -np.inf) if isinstance(answer, Fault) else answer for _, answer in found.values()]
        return padded(tables)[np.concatenate([rows for rows, _ in found.values()]).argsort()], faults

    def _answer(self, points: np.ndarray, pieces: list[np.ndarray], found: dict) -> list[np.ndarray]:
        """Fills ``found``, and returns the pieces that must be tried again."""
        usage, again = self.usage, []
        calls = [points[rows] if self.vectorize else points[rows[0]] for rows in pieces]
        usage.waiting = sum(map(len, pieces))
        try:
            with closing(self.worker_pool.run(calls, usage)) as answers:
                for number, answer in answers:
                    rows = pieces[number]
                    usage.waiting -= len(rows)
                    if isinstance(answer, Fault) and answer.kind != MISUSED and len(rows) > 1:
                        if self._is_fatal(answer):
                            answers.close()
                            self._raise_within(points, rows, answer)
                        again += np.array_split(rows, 2)
                    else:
                        found[rows[0]] = rows, self._taken(calls[number], answer)
                    usage.pulse()
            if usage.waiting:
                raise Spent
        finally:
            usage.rows, usage.waiting = usage.rows - usage.waiting, 0
        return sorted(again, key=lambda rows: rows[0])

    def _taken(self, x: np.ndarray, answer: Answer) -> Answer:
        if isinstance(answer, Fault) and self._is_fatal(answer):
            self._raise(x, answer)
        if isinstance(answer, Fault) and not self.rejects and not self.vectorize:
            answer = np.full((1, 1), np.nan)  # as NumPy gives, where Python's own arithmetic raises
        if self.journal is not None:
            self.journal.add(x, answer)
        return answer

    def _is_fatal(self, fault: Fault) -> bool:
        return fault.kind == MISUSED or not (self.rejects or _is_numerical(fault))

    def _once(self, x: np.ndarray) -> Answer:
        """Make one call, outside the count and the caps."""
        with self.usage.within():
            ((_, answer),) = self.worker_pool.run([x], self.usage)
        return answer

    def _detect(self, points: np.ndarray, found: dict) -> np.ndarray:
        """Find out whether the function takes single points or a batch. Returns the rows still to be called."""
        rows = np.arange(len(points))
        single = self._once(points[0])
        if isinstance(single, Fault) and (single.kind == MISUSED or isinstance(single.error, MISTAKES)):
            # A batch as tall as it is wide would let a function of one point pass, by summing the wrong axis.
            rows = rows if len(rows) != points.shape[1] else np.append(rows, 0)
            self.usage.charge(1 + len(rows) - len(points))
            if not isinstance(batch := self._once(points[rows]), Fault):
                self.vectorize = True
                found[0] = rows[: len(points)], self._taken(points, batch[: len(points)])
                return rows[:0]
        self.vectorize = False
        found[0] = rows[:1], self._taken(points[0], single)
        return rows[1 : len(points)]

    def _raise_within(self, points: np.ndarray, rows: np.ndarray, fault: Fault) -> NoReturn:
        """Halve a batch down to one point that fails, to show."""
        while len(rows) > 1:
            for half in np.array_split(rows, 2):
                if isinstance(answer := self._once(points[half]), Fault):
                    rows, fault = half, fault if answer.kind == MISUSED else answer
                    break
            else:
                break
        self._raise(points[rows[0]], fault)

    def _raise(self, x: np.ndarray, fault: Fault) -> NoReturn:
        if fault.kind == MISUSED:
            raise InputError(fault.text)
        advice = (
            f"The search went to {self.show(x.reshape(-1))}, and the function failed there. It looks for modes far "
            "from the start. Keep it out with bounds= or prior=, or pass on_error='reject' to NumpyTarget."
        )
        if isinstance(error := fault.error, InputError):  # an integration's, which says all
            raise error
        if error is None:
            raise InputError(f"The function {fault.text}. {advice}")
        add_advice(error, advice)
        raise error


def _is_numerical(fault: Fault) -> bool:
    error = fault.error
    if fault.kind == RAISED and isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    marks = ("math domain error", "Expected parameter", "Expected value argument")
    return isinstance(error, ValueError) and str(error).startswith(marks)
