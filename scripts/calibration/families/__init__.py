"""Generated targets whose answers owe nothing to the sampler. Nothing here imports it."""

import zlib

import numpy as np

from .case import Case
from .curves import exponentials, peaks, rationals, signals, sinusoids
from .geometry import funnels, ridges
from .mixtures import many_dimensions, nested, separate, skewed, unequal
from .ripples import ripples

FAMILIES = {
    make.__name__: make
    for make in (
        separate, unequal, nested, skewed, ripples, signals, exponentials, rationals, peaks, sinusoids, funnels, ridges,
        many_dimensions,
    )
}  # fmt: skip


def generated(family: str, number: int) -> Case:
    """It depends on the family's name and the number alone."""
    return FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), number]))
