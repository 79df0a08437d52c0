"""A function that is replaced by its own recording, once the two have been seen to agree."""

from collections.abc import Callable

import torch
from torch import Tensor

from .program import program
from .recording import record

CHECKED_ROWS = 6  # not a number that was recorded


class Traced:
    """``function(rows, *others)``, where ``others`` keep their shapes. If it cannot be recorded, it is called."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self.program: Callable[..., Tensor] | None = None
        self.refusal: Exception | None = None

    def __call__(self, rows: Tensor, *others: Tensor) -> Tensor:
        if self.program is None and self.refusal is None and len(rows):
            self._build(rows, others)
        if self.program is None or not len(rows):
            return self.function(rows, *others)
        return self.program(rows.contiguous(), *others)

    def _build(self, rows: Tensor, others: tuple[Tensor, ...]) -> None:
        # From the far end, since the recording takes the first rows.
        rows = rows.detach()
        sample = rows[-1 - torch.arange(CHECKED_ROWS, device=rows.device) % len(rows)]
        expected = self.function(sample, *others)
        try:
            built = program(record(self.function, rows, *others), 1 + len(others))
            got = built(sample, *others)
            finite, slack = expected.isfinite(), torch.finfo(torch.float32).eps ** 0.5
            gaps = (got - expected).abs() / (1 + expected.abs())
            if got.shape != expected.shape or not (gaps[finite] < slack).all() or got[~finite].isfinite().any():
                raise ArithmeticError("its recording disagrees with it")
        except Exception as error:  # the function itself has just run, so this costs only speed
            self.refusal = error
        else:
            self.program = built
