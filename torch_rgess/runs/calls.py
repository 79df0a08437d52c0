"""A black box's journal in the run folder, saved in the middle of steps."""

import time
from collections.abc import Callable
from pathlib import Path

import torch

from ..errors import InputError
from ..storage import files
from ..targets.base import Target
from ..targets.outside.journal import Journal

LEAST_SECONDS = 1.0  # between two writes, each of which is of the whole


class SavedCalls:
    def __init__(self, path: Path, target: Target, seconds: float, check_lock: Callable[[], None]) -> None:
        self.path, self.target, self.journal = path, target, Journal()
        self._seconds, self._check_lock, self._saved_at = max(seconds, LEAST_SECONDS), check_lock, time.monotonic()
        target.use_journal(self.journal)

    def restore(self) -> None:
        try:
            saved = {key: value.numpy() for key, value in files.read_tensors(self.path).items()}
        except InputError:
            return  # without it the calls are made again, and nothing else is lost
        self.journal.restore(saved, self.target.dim)

    def begin(self) -> None:
        """Start saving calls. There must be a checkpoint, by which a resumed run knows the function again."""
        self.journal.keep_so_far()
        self.target.use_journal(self.journal)
        self.target.usage.listeners.append(self._pulse)
        self.write()

    def end(self) -> None:
        self.target.use_journal(None)
        if self._pulse in self.target.usage.listeners:
            self.target.usage.listeners.remove(self._pulse)

    def _pulse(self) -> None:
        if time.monotonic() - self._saved_at >= self._seconds:
            self.write()

    def write(self) -> None:
        if self.journal:
            self._check_lock()
            files.write_tensors(self.path, {key: torch.from_numpy(each) for key, each in self.journal.saved().items()})
        self._saved_at = time.monotonic()
