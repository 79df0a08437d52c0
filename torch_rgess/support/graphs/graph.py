"""One function on fixed buffers: run and inspected the first time, captured the second, and replayed from then on."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator

from ...errors import first_line
from ..usage import Usage
from . import cuda
from .inspection import Inspection


class Graph:
    """One function as a CUDA graph.

    A CUDA graph keeps addresses and no references, so this holds the function and all that it was seen to read.

    Args:
        generators: that the function draws from, other than torch's own.
        inspects: False for a compiled function, which would not run compiled under inspection.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        device: torch.device,
        usage: Usage,
        generators: Sequence[Generator] = (),
        inspects: bool = True,
    ) -> None:
        self.function, self.device, self.usage = function, device, usage
        self.refusal: str | None = None  # why it runs eagerly
        self._generators, self._inspects = list(generators), inspects
        self.rows: int | None = None  # of the target, in one run
        self._replay: Callable[[], None] | None = None
        self._outputs: Any = None
        self._held: Any = None
        self._warned = False

    @property
    def captured(self) -> bool:
        return self._replay is not None

    def __call__(self) -> Any:
        """Run, capture or replay the function. The next call may overwrite what this one returns."""
        if self.rows is None:
            return self._first()
        if self._replay is None and self.refusal is None:
            self._capture()
        if self._replay is None:
            return self.function()
        self.usage.charge(self.rows)
        self._replay()
        return self._outputs

    def _first(self) -> Any:
        before, inspection = self.usage.rows, Inspection()
        with cuda.aside(self.device):
            if self._inspects:
                with inspection:
                    outputs = self.function()
            else:
                outputs = self.function()
        # A first run may set things up, such as a recording, so only what comes up twice is held against it.
        if inspection.hazard is None or self._warned:
            self.rows, self._held = self.usage.rows - before, inspection.outside
            self.refusal = inspection.hazard and f"it {inspection.hazard}"
        self._warned = True
        return outputs

    def _capture(self) -> None:
        before = self.usage.rows
        try:
            with self.usage.within():
                self._replay, self._outputs = cuda.capture(self.function, self.device, self._generators)
        except RuntimeError as error:
            self.refusal = first_line(error)
        finally:
            self.usage.rows = before
