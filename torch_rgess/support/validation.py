"""Keeping torch.distributions' process-wide validation flag as the user set it."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch.distributions import Distribution


@contextmanager
def validation_restored() -> Iterator[None]:
    """Put the flag back after a block. The compiler's first use turns it off, and Pyro's switch resets it."""
    before = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
