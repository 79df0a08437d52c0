"""The count of a target's evaluations, and the caps that it may not pass."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Spent(BaseException):
    """The next call would pass a cap. Like a cancellation, it goes through handlers of errors, up to the driver."""

    def __init__(self, shared: bool = False) -> None:
        self.shared = shared  # every rank has heard of it


class Usage:
    """One rank's evaluations and seconds so far, and the caps in force."""

    def __init__(self) -> None:
        self.rows = 0  # evaluated so far, or in hand
        self.waiting = 0  # those in hand that a black box has yet to answer
        self.faults: dict[str, int] = {}  # a black box's calls that were rejected, by how they failed
        self.first_fault: str | None = None
        self.limit, self.deadline = math.inf, math.inf
        self.seconds = 0.0
        self.listeners: list[Callable[[], None]] = []

    @property
    def seconds(self) -> float:
        """Of the run, with those before it was resumed."""
        return time.monotonic() - self._origin

    @seconds.setter
    def seconds(self, seconds: float) -> None:
        self._origin = time.monotonic() - seconds

    @property
    def seconds_left(self) -> float:
        return self.deadline - self.seconds

    def charge(self, rows: int) -> None:
        """Count the rows of a call before it is made, or raise ``Spent``."""
        if rows and (self.rows + rows > self.limit or self.seconds_left <= 0):
            raise Spent
        self.pulse()
        self.rows += rows

    def pulse(self) -> None:
        """Tell the listeners of progress between calls, so that a long step keeps nobody waiting for news."""
        for listener in self.listeners:
            listener()

    @contextmanager
    def within(self, limit: float = math.inf, deadline: float = math.inf) -> Iterator[None]:
        """Put caps on ``rows`` and ``seconds`` for the length of a block."""
        before, self.limit, self.deadline = (self.limit, self.deadline), limit, deadline
        token = _IN_FORCE.set(self)
        try:
            yield
        finally:
            _IN_FORCE.reset(token)
            self.limit, self.deadline = before


_IN_FORCE: ContextVar[Usage | None] = ContextVar("budget", default=None)


def check_deadline() -> None:
    """Raise ``Spent`` if this thread's run is out of time. For long work of our own, between calls."""
    if (usage := _IN_FORCE.get()) is not None and usage.seconds_left <= 0:
        raise Spent
