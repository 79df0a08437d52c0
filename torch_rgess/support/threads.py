"""Runs in different threads take turns.

Pyro's stack of handlers, and torch's default dtype, generator and validation flag, belong to the whole process. A run
changes each for a moment and puts it back, which is safe only while no other run can look.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_thread = threading.local()


def _holds() -> bool:
    return getattr(_thread, "holds", False)


@contextmanager
def _holding(wanted: bool) -> Iterator[None]:
    before = _holds()
    try:
        _set(wanted)
        yield
    finally:
        _set(before)


def _set(wanted: bool) -> None:
    if wanted and not _holds():
        _lock.acquire()
    elif _holds() and not wanted:
        _lock.release()
    _thread.holds = wanted


@contextmanager
def exclusively() -> Iterator[None]:
    """Wait for other threads' runs, and keep them waiting. It can be nested, and can decorate a function."""
    with _holding(True):
        yield


@contextmanager
def letting_others_run() -> Iterator[None]:
    """Let other threads' runs go on while this one waits for workers, which may start runs of their own."""
    with _holding(False):
        yield


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()  # its holder may not exist in the child
    if _holds():
        _lock.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
