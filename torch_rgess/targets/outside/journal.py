"""The calls that a checkpoint does not cover yet.

A step repeats itself from the checkpoint before it, point for point. So with these answers a resumed run gets back to
where it was without a call, however long the step. A point that differs by rounding is simply called again.
"""

import numpy as np

from .calls import FAULTS, Answer, Differentiated, Fault, widened


class Journal:
    def __init__(self) -> None:
        self._tables: list[np.ndarray] = []  # [rows, dim + 2 + blobs]: the point, the number of its fault, the answer
        self._lasting = 0  # the first of them, which are of the set-up that every resumed run repeats
        self._known: dict[bytes, np.ndarray] = {}  # from before the run was resumed
        self.first_fault = ""

    def add(self, x: np.ndarray, answer: Answer) -> None:
        x = np.atleast_2d(np.asarray(x))
        if isinstance(answer, Fault):
            self.first_fault = self.first_fault or answer.text
            self._tables.append(np.column_stack([x, [[1 + FAULTS.index(answer.kind), -np.inf]]]))
        else:
            self._tables.append(np.column_stack([x, np.zeros(len(x)), answer]))

    def answer(self, point: np.ndarray) -> Answer | None:
        if not self._known or (row := self._known.get(point.astype(np.float64).tobytes())) is None:
            return None
        if isinstance(point, Differentiated) and np.isfinite(row[1]) and np.isnan(row[2]):
            return None  # only the value was asked for then
        return Fault(FAULTS[int(row[0]) - 1], self.first_fault) if row[0] else row[None, 1:]

    def keep_so_far(self) -> None:
        self._lasting = self._lasting or len(self._tables)

    def forget(self) -> None:
        del self._tables[self._lasting :]

    def saved(self) -> dict[str, np.ndarray]:
        width = max(table.shape[1] for table in self._tables)
        return {
            "calls": np.concatenate([widened(table, width) for table in self._tables]),
            "lasting": np.array(sum(map(len, self._tables[: self._lasting]))),
            "first_fault": np.frombuffer(self.first_fault.encode(), np.uint8).copy(),
        }

    def restore(self, saved: dict[str, np.ndarray], dim: int) -> None:
        self._tables, self._lasting = np.split(saved["calls"], [int(saved["lasting"])]), 1
        rows = saved["calls"][np.isfinite(saved["calls"]).sum(1).argsort(kind="stable")]  # the fullest answer stands
        self._known = {row[:dim].tobytes(): row[dim:] for row in rows}
        self.first_fault = saved["first_fault"].tobytes().decode()

    def __bool__(self) -> bool:
        return bool(self._tables)
