"""Waves of climbs: from the start, then from what the summits leave unexplained, while new ones turn up."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.trees import portable
from ..context import Context
from ..found import Found, joined
from ..stage import Outcome, Population, Stage
from ..weigh import RELIABLE, weigh
from .climbs import Summits, climb
from .laplace import Peaks, find_peaks, owners
from .starts import Starts, from_start, start_spread
from .survey import from_survey

MAX_WAVES = 12
MAX_PATIENCE = 4  # waves in a row that may find nothing
NEWS = 0.005  # the share of the mass that a wave must add to count as a find
RUGGED = 12  # summits, however slight: a surface with this many is likely to hide more


@portable
@dataclass(frozen=True)
class Climb(Stage):
    name, title = "climb", "climbing"

    found: Found | None = None
    rounds: int = 0  # of exploration, finished
    explained: bool = False  # once finished: a few summits account for the target

    def step(self, context: Context, population: Population) -> Outcome:
        population, peaks, ends = _waves(context, population, first=self.rounds == 0)
        found, explained = self.found, False
        if peaks is not None:
            hits = torch.stack([_hits(peaks, summits, origins) for summits, origins in ends]).sum(0)
            mixture = peaks.mixture.replace(df=torch.full_like(peaks.log_p, context.max_df))
            if (weighed := weigh(context, joined(found, mixture, hits))) is not None:
                found = weighed.found
                explained = weighed.efficiency > RELIABLE and self.rounds == 0 and int(peaks.level.sum()) < RUGGED
        metrics = {"components": 0.0 if found is None else len(found.mixture)}
        return Outcome(population, Climb(found, self.rounds, explained), True, metrics)


def _waves(
    context: Context, population: Population, first: bool
) -> tuple[Population, Peaks | None, list[tuple[Summits, Tensor]]]:
    """The distinct peaks, and where each wave's climbs ended and came from."""
    centre, scale = start_spread(context, population)
    context.density.target.window = None  # a climb may go round an angle's seam
    peaks: Peaks | None = None
    starts, ends, patience = from_start(context, population, centre, scale, first), [], 1
    for _ in range(MAX_WAVES):
        ends.append(_climbed(context, starts, population.window))
        before, peaks = peaks, _add_peaks(context, ends[-1][0], peaks, scale)
        if peaks is not None:
            population, peaks = _without_spikes(context, population, peaks)
        if peaks is None or context.hurry:
            break
        if before is None:
            patience = min(1 + int(peaks.level.sum()) // RUGGED, MAX_PATIENCE)
        else:
            # A wave that still finds mass shows that basins can be small, so it takes a longer lull to stop.
            news = (peaks.log_mass.softmax(0) * peaks.level)[len(before.mixture) :].sum() > NEWS
            patience = min(patience + 2, MAX_PATIENCE) if news else patience - 1
            if patience == 0:
                break
        starts = from_survey(context, peaks, centre, scale)
    context.density.target.window = population.window
    return population, peaks, ends


def _climbed(context: Context, starts: Starts, window: Tensor | None) -> tuple[Summits, Tensor]:
    """All ranks' summits, with their angles in the window, and their origins."""
    target = context.density.target
    summits = climb(context.density, starts.x, starts.axes, rounds=min(60 + 6 * context.dim, 1500))
    target.window = window
    *fields, origins = context.group.join(target.turned(summits.x), *summits[1:], starts.origins)
    target.window = None
    return Summits(*fields), origins


def _without_spikes(context: Context, population: Population, peaks: Peaks) -> tuple[Population, Peaks | None]:
    dtype, heaviest = context.density.target.dtype, peaks.log_mass.argmax()
    spikes = peaks.unresolved(dtype)
    if not spikes.any():
        return population, peaks
    if spikes[heaviest] and not any(each.startswith("A spike") for each in population.cautions):
        caution = (
            f"A spike at {context.density.show(peaks.mixture.means[heaviest][None])} is too narrow for {dtype} to "
            "resolve, and was left out as an artefact of rounding. If it is the tip of a funnel, a non-centred "
            "parameterisation will sample faster."
        )
        population = replace(population, cautions=[*population.cautions, caution])
    return population, None if spikes.all() else peaks.select(~spikes)


def _add_peaks(context: Context, summits: Summits, known: Peaks | None, scale: Tensor) -> Peaks | None:
    limit = context.max_components
    if not context.density.differentiable:
        limit = min(limit, max(round(context.effort * 2**14) // context.dim**2, 4))
    peaks = context.group.decide(lambda: find_peaks(context.density, summits, known, scale, limit, context.generator))
    return None if peaks is None else Peaks(*peaks)


def _hits(peaks: Peaks, summits: Summits, origins: Tensor) -> Tensor:
    """``[K, 2]``: arrivals of the even and the odd climbs. Falling back to the summit of departure is no evidence."""
    owner = owners(peaks, summits.x, summits.log_p)
    cell = 2 * owner + torch.arange(len(owner), device=owner.device) % 2
    counts = torch.bincount(cell[(owner >= 0) & (owner != origins)], minlength=2 * len(peaks.mixture))
    return counts.view(-1, 2).to(peaks.log_p)
