"""How many calls a thrifty search gets. A plain target gets a fixed few, and signs of trouble buy more."""

import math

from ..context import Context

PART = 0.5  # of a cap, that the search may take
SHRUNK = 0.5  # the share of a plain search, below which a cap puts the answer in doubt


def plain_calls(dim: int) -> int:
    """About what the search of one smooth mode takes."""
    return 2000 * dim + 1000


def plain_share(context: Context) -> float:
    """Of a plain search, that the caps have room for."""
    return min(PART * context.allowed / (plain_calls(context.dim) * context.effort), 1.0)


def effort(context: Context) -> float:
    return context.effort * plain_share(context)


def climbs(context: Context, modes: int) -> int:
    """This rank's number for each way of searching; or with no ``modes`` known, in the whole wave."""
    count = min(max(64 / context.dim, 6), 24) if modes == 0 else min(max(modes / 2, 4), 64)
    return max(round(count * effort(context) / context.group.size), 1)


def survey_points(context: Context, first: bool, volume_range: float) -> float:
    """This rank's. The first survey is the one look that a plain target gets, so it has half of all its calls.

    Modes that differ in volume by a factor f call for f² times 32 points in every wave, as in the full search, but for
    no more than a mode 30 times narrower takes in two dimensions, and twice that for each further one.
    """
    plain = min(1200 * context.dim + 1500, 12_000)
    unequal = min(32 * math.exp(min(2 * volume_range, 40)), 2 ** min(context.dim + 11, 17))
    return max(plain if first else plain / 8, unequal) * effort(context) / context.group.size
