"""Who makes the calls: this process, workers of our own, or the user's pool."""

import math
import os
import time
import uuid
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
import psutil

from ...errors import InputError, first_line
from ...support.usage import Usage
from . import worker
from .calls import DIED, Answer, Caller, Fault, overdue

LOOK_SECONDS = 0.5  # between looks at workers that have not answered
START_SECONDS = 600  # for a worker to import what the function needs
# A pool's map is given this long's work at a time, so that little is lost to a kill, or to waiting for its last call.
SLICE_SECONDS = 30.0
# Each worker is one core's worth; thread pools inside them would only fight.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class LocalPool:
    """Makes the calls in this process."""

    size = 1

    def __init__(self, caller: Caller) -> None:
        self.caller = caller

    def run(self, calls: Sequence[np.ndarray], usage: Usage) -> Generator[tuple[int, Answer], None, None]:
        """Each call's number and its answer, as they come. None is begun after the run's deadline."""
        for number, x in enumerate(calls):
            if usage.seconds_left <= 0:
                return
            yield number, self.caller(x)

    def close(self) -> None:
        """End any processes. They are started again if there is more to do."""


class WorkerPool(LocalPool):
    """Our own worker processes. Each takes its next call when free, and one that dies or hangs is replaced.

    An executor would not do: it cannot stop one task, and one death breaks it for all.
    """

    def __init__(self, caller: Caller, size: int, timeout: float | None) -> None:
        self.parcel, self.size, self.timeout = _packed(caller), size, timeout or math.inf
        self._hands: list[_Worker] = []
        self._watchdog: _Worker | None = None

    def run(self, calls: Sequence[np.ndarray], usage: Usage) -> Generator[tuple[int, Answer], None, None]:
        queue = deque(range(len(calls)))
        try:
            # Each pass ends a call or a start, or brings their deadlines nearer.
            while (more := bool(queue) and usage.seconds_left > 0) or any(hand.calls for hand in self._hands):
                if more:
                    self._hand_out(calls, queue, ahead=usage.deadline == math.inf)
                soonest = min(hand.deadline for hand in self._hands) - time.monotonic()
                spoken = wait([hand.line for hand in self._hands], max(min(soonest, LOOK_SECONDS), 0))
                for hand in list(self._hands):
                    if not spoken or hand.line in spoken or hand.deadline < time.monotonic():
                        yield from self._heard(hand, queue)
                usage.pulse()
        except BaseException:
            self.close()  # or their answers would be taken for those of the next calls
            raise

    def _hand_out(self, calls: Sequence[np.ndarray], queue: deque[int], ahead: bool) -> None:
        """Send points to the workers. With ``ahead``, each has its next point ready, and does not wait for us."""
        self._watchdog = self._watchdog or _Worker(worker.watch)
        for _ in range(self.size - len(self._hands)):
            self._hands.append(_Worker(worker.serve, self.parcel))
            self._watchdog.tell(self._hands[-1].process.pid)
        for held, least in ((0, 0), (1, 4 * self.size if ahead else math.inf)):
            for hand in self._hands:
                if len(queue) > least and hand.ready and len(hand.calls) == held:
                    hand.deadline = hand.deadline if held else time.monotonic() + self.timeout
                    hand.calls.append(queue.popleft())
                    hand.tell(calls[hand.calls[-1]])

    def _heard(self, hand: "_Worker", queue: deque[int]) -> Iterator[tuple[int, Answer]]:
        answer: Answer | None
        try:
            if hand.line.poll():
                answer = hand.line.recv()
            elif not hand.process.is_alive():
                raise EOFError
            elif hand.deadline < time.monotonic():
                self._dismiss(hand)
                answer = overdue(self.timeout if hand.ready else START_SECONDS)
            else:
                return
        except (EOFError, ConnectionError):
            hand.process.join(LOOK_SECONDS)
            answer = Fault(DIED, f"killed its worker (exit code {hand.process.exitcode})")
            self._dismiss(hand)
        if not hand.ready and isinstance(answer, Fault):
            raise InputError(f"A worker could not load the function ({answer.text}). Check what its module imports.")
        number = hand.calls.popleft() if hand.calls else None
        hand.ready, hand.deadline = True, time.monotonic() + (self.timeout if hand.calls else math.inf)
        if hand not in self._hands:
            queue.extendleft(hand.calls)
        if number is not None and answer is not None:
            yield number, answer

    def _dismiss(self, hand: "_Worker") -> None:
        self._hands.remove(hand)
        hand.end()

    def close(self) -> None:
        for hand in [*self._hands, *filter(None, [self._watchdog])]:
            hand.end()
        self._hands, self._watchdog = [], None


class _Worker:
    """A worker process, and the pipe to it."""

    def __init__(self, job: Any, *arguments: Any) -> None:
        from loky.backend.context import get_context  # its processes do not run the user's script again

        context = get_context("loky")
        self.line, theirs = context.Pipe()
        self.process = context.Process(target=job, args=(theirs, *arguments), env=ONE_THREAD)
        self.process.start()
        theirs.close()
        self.ready, self.deadline = False, time.monotonic() + START_SECONDS
        self.calls: deque[int] = deque()  # the numbers of the one that it is making, and of any that it has ready

    def tell(self, message: Any) -> None:
        with suppress(ConnectionError):  # a death shows when we listen
            self.line.send(message)

    def end(self) -> None:
        if self.process.is_alive():
            with suppress(psutil.Error):
                worker.kill(psutil.Process(self.process.pid))
        self.process.join()
        self.line.close()


class UserPool(LocalPool):
    """The user's pool: anything with a ``map``."""

    def __init__(self, caller: Caller, pool: Any, timeout: float | None) -> None:
        self.parcel, self.token, self.timeout = _packed(caller), uuid.uuid4().hex, timeout
        self.map = getattr(pool, "imap", pool.map)  # multiprocessing's map deals in chunks, which leaves workers idle
        sizes = (getattr(pool, name, None) for name in ("_processes", "size", "num_workers", "_max_workers"))
        self.size = next((size for size in sizes if isinstance(size, int) and size > 0), os.cpu_count() or 1)
        self._pace = math.inf  # seconds for a call on each worker

    def run(self, calls: Sequence[np.ndarray], usage: Usage) -> Generator[tuple[int, Answer], None, None]:
        first = 0
        while first < len(calls) and usage.seconds_left > 0:
            turns = max(int(min(SLICE_SECONDS, usage.seconds_left / 2) / self._pace), 1)
            numbers, began = range(first, min(first + turns * self.size, len(calls))), time.monotonic()
            yield from self._mapped(calls, list(numbers))
            pace = (time.monotonic() - began + 1e-6) / math.ceil(len(numbers) / self.size)
            self._pace = pace if self._pace == math.inf else max(pace, self._pace / 4)  # a few may be quick by luck
            first = numbers.stop

    def _mapped(self, calls: Sequence[np.ndarray], numbers: list[int]) -> Iterator[tuple[int, Answer]]:
        """Map the calls over the pool. It cannot address a worker, so the function goes to any that lacks it."""
        for attempt in range(3):
            carrying = (0, self.size, len(numbers))[attempt]
            tasks = [
                (self.token, self.parcel if order < carrying else None, calls[number], self.timeout)
                for order, number in enumerate(numbers)
            ]
            missed = []
            for number, answer in zip(numbers, self.map(worker.run, tasks), strict=True):
                if answer is None:
                    missed.append(number)
                else:
                    yield number, answer
            if not (numbers := missed):
                return


def _packed(caller: Caller) -> bytes:
    try:
        return cloudpickle.dumps(caller)
    except Exception as error:
        raise InputError(
            f"The function cannot be sent to workers ({first_line(error)}). Open files and locks inside it."
        ) from error
