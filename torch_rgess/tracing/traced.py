"""A function that is replaced by its own recording, once the two have been seen to agree."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from .program import Program, program
from .recording import record

CHECKED_ROWS = 6  # not a number that was recorded


class Traced:
    """``function(rows, *others)``, where ``others`` keep their shapes. If it cannot be recorded, it is called."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self.program: Program | None = None
        self.refusal: Exception | None = None

    def __call__(self, rows: Tensor, *others: Tensor) -> Tensor:
        if self.program is None and self.refusal is None and len(rows):
            self._build(rows, others)
        if self.program is None or not len(rows):
            return self.function(rows, *others)
        return self.program.run(rows.contiguous(), *others)

    def _build(self, rows: Tensor, others: tuple[Tensor, ...]) -> None:
        # From the far end, since the recording takes the first rows.
        rows = rows.detach()
        sample = rows[-1 - torch.arange(CHECKED_ROWS, device=rows.device) % len(rows)]
        expected = self.function(sample, *others)

        def checked(regroup: bool) -> Program:
            built = program(recording, 1 + len(others), regroup)
            _check(built.run(sample, *others), expected)
            return built

        # The function itself has just run, so a failure here costs only speed.
        try:
            recording = record(self.function, rows, *others)
            with contextlib.suppress(Exception):
                self.program = checked(regroup=True)
            self.program = self.program or checked(regroup=False)
        except Exception as error:
            self.refusal = error


def _check(got: Tensor, expected: Tensor) -> None:
    finite, eps = expected.isfinite(), torch.finfo(torch.float32).eps
    sizes = expected.abs().masked_fill(~finite, 0.0)
    # A small slope may be a sum of terms as large as the others in its row, with their rounding error.
    slack = eps**0.5 * (1 + sizes) + 16 * eps * (sizes.amax(-1, keepdim=True) if sizes.dim() > 1 else 0)
    if (
        got.shape != expected.shape
        or not ((got - expected).abs() < slack)[finite].all()
        or got[~finite].isfinite().any()
    ):
        raise ArithmeticError("its recording disagrees with it")
