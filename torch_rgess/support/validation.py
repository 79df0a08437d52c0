"""Keeping torch.distributions' process-wide validation flag as the user set it."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch.distributions import Distribution


@contextmanager
def validation_restored() -> Iterator[None]:
    """The compiler's first use turns the flag off, and Pyro's own switch resets it to Pyro's value."""
    before = Distribution._validate_args
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
