"""Ctrl-C and SIGTERM as exceptions that never arrive in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Handles the two signals for the length of a ``with`` block, if ``active`` and on the main thread."""

    def __init__(self, active: bool) -> None:
        self._active = active and threading.current_thread() is threading.main_thread()
        self._previous: dict[int, Any] = {}
        self._deferring = False
        self._pending: int | None = None

    def __enter__(self) -> "Interrupts":
        for number in (signal.SIGINT, signal.SIGTERM) if self._active else ():
            # A launcher that ignores a signal or has a handler of its own, as submitit does, keeps it.
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self._pending is not None:
            self._handle(self._pending, None)

    def _handle(self, number: int, _: object) -> None:
        self._pending = number if self._deferring else None
        if not self._deferring:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
