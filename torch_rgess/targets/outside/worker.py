"""What other processes run: our own workers, their watchdog, and the tasks of a user's pool. It imports no torch."""

import pickle
import signal
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np
import psutil

from ...errors import first_line
from .calls import MISUSED, Answer, Caller, Fault, Overdue, overdue

_CALLERS: dict[str, Caller] = {}
KEPT = 8  # functions that a long-lived pool's worker remembers


def serve(line: Connection, parcel: bytes) -> None:
    """Send None once the function is loaded, and then an answer for each point, until the line is closed."""
    _leave_interrupts_to_the_parent()
    with suppress(EOFError, ConnectionError):
        try:
            caller = cloudpickle.loads(parcel)
        except Exception as error:
            return line.send(Fault(MISUSED, first_line(error)))
        line.send(None)
        while True:
            line.send(_sendable(caller(line.recv())))


def watch(line: Connection) -> None:
    """Take workers' ids until the parent ends, however it does, and then end them.

    A worker cannot do this for itself: compiled code that holds the interpreter's lock would keep it from looking.
    """
    _leave_interrupts_to_the_parent()
    workers: list[psutil.Process] = []
    with suppress(EOFError, ConnectionError):
        while True:
            pid = line.recv()
            with suppress(psutil.Error):
                workers = [*(each for each in workers if each.is_running()), psutil.Process(pid)]
    for each in workers:
        kill(each)


def kill(process: psutil.Process) -> None:
    """End a worker, with any solver that it has started."""
    with suppress(psutil.Error):
        for each in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                each.kill()


def run(task: tuple[str, bytes | None, np.ndarray, float | None]) -> Answer | None:
    """Make one call in a worker of a user's pool; None if it has not been sent the function yet."""
    token, parcel, x, timeout = task
    if parcel is not None and token not in _CALLERS:
        _CALLERS[token] = cloudpickle.loads(parcel)
        for old in list(_CALLERS)[:-KEPT]:
            _CALLERS.pop(old, None)
    if token not in _CALLERS:
        return None
    return _sendable(_CALLERS[token](x) if timeout is None else _within(timeout, _CALLERS[token], x))


def _within(seconds: float, caller: Caller, x: np.ndarray) -> Answer:
    """Interrupt a call by an alarm when its time is up, since we cannot replace a worker of someone else's pool."""
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        return Fault(MISUSED, "timeout cannot stop a call in a pool of threads, or on Windows. Use workers= instead.")

    def ring(*_: Any) -> None:
        raise Overdue

    before = signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            return caller(x)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except Overdue:
        return overdue(seconds)
    finally:
        signal.signal(signal.SIGALRM, before)


def _sendable(answer: Answer) -> Answer:
    """An error in a form that can be pickled, with its traceback as text."""
    if not isinstance(answer, Fault) or (error := answer.error) is None:
        return answer
    note = "In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip()
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(first_line(error))
    copy.add_note(note)
    return answer._replace(error=copy)


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would pass to the solvers that it starts
