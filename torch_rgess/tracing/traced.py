"""A function that is replaced by its own recording."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from .program import Program, program
from .recording import record

CHECKED_ROWS = 6  # not a number that was recorded


class Traced:
    """``function(rows, *others)``, where ``others`` keep their shapes. If it cannot be recorded, it is called.

    Args:
        regroup: sums and products may be taken in another order.
        compare: the recording must first agree with the function on a few rows.
    """

    def __init__(self, function: Callable[..., Tensor], regroup: bool = True, compare: bool = True) -> None:
        self.function, self.regroup, self.compare = function, regroup, compare
        self.program: Program | None = None
        self.refusal: Exception | None = None

    def __call__(self, rows: Tensor, *others: Tensor) -> Tensor:
        if (built := self.built(rows, *others)) is None or not len(rows):
            return self.function(rows, *others)
        return built.run(rows.contiguous(), *others)

    def built(self, rows: Tensor, *others: Tensor) -> Program | None:
        """The recording, which is made at the first rows that are given."""
        if self.program is None and self.refusal is None and len(rows):
            self._build(rows, others)
        return self.program

    def _build(self, rows: Tensor, others: tuple[Tensor, ...]) -> None:
        # From the far end, since the recording takes the first rows.
        rows = rows.detach()
        sample = rows[-1 - torch.arange(CHECKED_ROWS, device=rows.device) % len(rows)]
        expected = self.function(sample, *others) if self.compare else None

        def checked(regroup: bool) -> Program:
            built = program(recording, 1 + len(others), regroup)
            got = built.run(sample, *others)
            if expected is not None:
                _check(got, expected)
            return built

        # A failure here costs only speed. If it is the function's own, it comes again when that is called.
        try:
            recording = record(self.function, rows, *others)
            with contextlib.suppress(Exception):
                self.program = checked(regroup=True) if self.regroup else None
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
