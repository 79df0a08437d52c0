"""How many calls a thrifty search gets. A plain target gets a fixed few, and signs of trouble buy more."""

from typing import NamedTuple

from ..context import Context
from ..stage import Population

LEAST_PART, MOST_PART = 0.35, 0.68  # of a cap, that the search may take
UNEQUAL = {True: 2.0, False: 0.5}  # in the log of two modes' volumes, by whether the region is enclosed
SHRUNK = 0.5  # the share of a plain search, below which a cap puts the answer in doubt


def is_enclosed(context: Context) -> bool:
    """By bounds or a prior. Otherwise the scale of the region is a guess, and several must be tried."""
    target = context.density.target
    return target.from_prior or bool(target.reach.isfinite().all())


class Shares(NamedTuple):
    """Of an importance search's points, for each of its places."""

    inside: float
    around: float
    anywhere: float
    among: float


def shares(context: Context) -> Shares:
    return Shares(0.35, 0.1, 0.45, 0.1) if is_enclosed(context) else Shares(0.7, 0.1, 0.6, 1.6)


def plain_calls(context: Context) -> float:
    """About what the search of one smooth mode takes: its optimisations, and one importance search."""
    return context.effort * (1000 * context.dim + _first_survey(context.dim) * sum(shares(context)))


def _first_survey(dim: int) -> int:
    """The one look that a plain target gets, so it has half of all its calls."""
    return min(1000 * dim + 1500, 10_000)


def calls_after(context: Context) -> float:
    """About what the fit and the draws of a plain target take."""
    return 1.5 * context.ess + 2000


def part(context: Context) -> float:
    return min(max(1 - calls_after(context) / context.allowed, LEAST_PART), MOST_PART)


def plain_share(context: Context) -> float:
    """Of a plain search, that the caps have room for."""
    return min(part(context) * context.allowed / plain_calls(context), 1.0)


def noted(context: Context, population: Population) -> Population:
    """With what the user must know, if the search was made smaller to fit a cap."""
    if (share := plain_share(context)) < SHRUNK:
        return population.cut_short()
    words = "To fit the cap, the search for modes was"
    if share == 1 or any(each.startswith(words) for each in population.cautions):
        return population
    return population.cautioning(f"{words} {share:.0%} of its usual size. Raise the cap to give it all.")


def effort(context: Context) -> float:
    return context.effort * plain_share(context)


def optimisations(context: Context, modes: int) -> int:
    """This rank's number for each way of searching; or with no ``modes`` known, in the whole round."""
    count = min(max(48 / context.dim, 5), 16) if modes == 0 else min(max(modes / 2, 4 if context.dim < 6 else 3), 64)
    return max(round(count * effort(context) / context.group.size), 1)


def importance_points(context: Context, first: bool, volume_range: float, late_finds: int) -> float:
    """This rank's, before ``shares``.

    Where the log volumes of the modes differ, a narrower one may hide, so every round has a large importance search.
    It grows with
    each of the ``late_finds``: the rounds after the first importance search that still found a mode.
    """
    points = _first_survey(context.dim) * effort(context) / context.group.size
    if volume_range > UNEQUAL[is_enclosed(context)]:
        return points * min(max(context.dim, volume_range) / 2, 4) * 2 ** min(late_finds, 2)
    return points if first else points / 8
