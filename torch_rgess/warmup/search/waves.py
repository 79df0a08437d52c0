"""The one loop of the search: each way of searching proposes starts, and a wave climbs, records and decides."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ...targets.agreement import check_during_warm_up
from ...targets.window import Window
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..thrift import allowance
from .climbs import Summits, climb
from .copies import about_heaviest, with_symmetry
from .crosses import crossed
from .curvature import Dense
from .laplace import find_peaks
from .peaks import Peaks
from .record import CONTENT, Record
from .scans import choose_bases, scanned
from .scatter import scattered, scattered_among
from .shoulders import with_shoulders
from .slabs import with_slabs
from .survey import surveyed
from .terrain import SLIGHT, Region, Starts, Terrain
from .walls import hidden_summits

TEMPERING = 2**15  # about what it takes, in a thrifty run


@portable
@dataclass(frozen=True)
class Climb(Stage):
    """A step is one wave."""

    name, title = "climb", "climbing"

    record: Record = Record()
    leads: Tensor | None = None  # [n, dim] places with mass that tempering found and the climbs did not
    plain: bool = False  # once finished: a thrifty search has seen no trouble, and does without tempering

    def best_guess(self, context: Context) -> Mixture | None:
        return self.record.best_guess(context)

    def step(self, context: Context, population: Population) -> Outcome:
        with context.density.target.unconfined():
            return self._wave(context, population)

    def _wave(self, context: Context, population: Population) -> Outcome:
        density, record, region = context.density, self.record, Region.of(context, population)
        before, density.target.window = density.rows, None  # a climb may go round an angle's seam
        record, starts = _proposed(context, region, population, record)
        summits, origins = _climbed(context, starts, population.window, record.peaks)
        if record.waves == 0:  # before any maximum can be dropped as an artefact of rounding
            best = summits.log_p.argsort(descending=True, stable=True)[: max(len(summits.x) // 4, 1)]
            check_during_warm_up(density, context.group, summits.x[best[summits.log_p[best].isfinite()]])
        known = record.peaks and len(record.peaks)
        population, record, summits = with_symmetry(context, population, record, summits, region)
        if known != (record.peaks and len(record.peaks)):  # copies were merged, and the peaks have other numbers
            origins = torch.full_like(origins, -1)
        peaks = _with_summits(context, record.peaks, summits, region, origins)
        if (leads := self.leads) is not None:
            axes = (region.scale / 100).diag().expand(len(leads), -1, -1)
            ends = context.group.decide(lambda: _ends(context, leads, axes, population.window))
            peaks = _with_summits(context, peaks, Summits(*ends), region, None)
        if peaks is not None and context.group.total(len(density.target.faults))[0]:
            hidden = context.group.decide(partial(hidden_summits, context, peaks, summits))
            record = replace(
                record, hidden=[torch.cat(pair) for pair in zip(record.hidden, hidden, strict=False)] or hidden
            )
        density.target.window = population.window

        rows = record.rows + int(context.group.total(density.rows - before)[0])
        record = replace(record, peaks=peaks, waves=record.waves + 1, climbs=record.climbs + len(origins), rows=rows)
        if peaks is not None:
            peaks = replace(peaks, born=peaks.born.masked_fill(peaks.born == 0, record.waves))
            population, resolved = _without_spikes(context, population, peaks)
            record = _within_room(context, replace(record, peaks=resolved))
            population, record = about_heaviest(context, population, record)
        metrics = {"components": 0 if record.peaks is None else float((record.peaks.shares > SLIGHT).sum())}
        if not context.thrifty:
            return Outcome(population, Climb(record), record.pauses(context), metrics)
        return _thrifty_outcome(context, population, record, rows - self.record.rows)._replace(metrics=metrics)


def _thrifty_outcome(context: Context, population: Population, record: Record, rows: int) -> Outcome:
    """After a wave of that many rows: whether the search ends here, and whether a cap has had a say in that."""
    if record.peaks is None:
        return Outcome(population, Climb(record), record.pauses(context), {})
    if record.suffices(context):
        plain = not record.rugged or bool(record.tempered) or context.room(allowance.part(context)) < TEMPERING
        return Outcome(allowance.noted(context, population), Climb(record, plain=plain), True, {})
    if context.room(allowance.part(context) + 0.05) < 2 * rows:  # for this wave, and another like it
        return Outcome(population.cut_short(), Climb(replace(record, capped=True), plain=True), True, {})
    return Outcome(population, Climb(record), record.must_pause(context), {})


def _proposed(context: Context, region: Region, population: Population, record: Record) -> tuple[Record, Starts]:
    if (peaks := record.peaks) is None:
        return record, scattered(context, region, population, first_climbs(context), first=record.waves == 0)
    count = _climbs(context, int((peaks.shares > CONTENT / 10).sum()))
    terrain = Terrain(context, region, peaks, record.rugged)
    bases = choose_bases(terrain)
    ways = [
        scattered_among(terrain, population, 3 * count)
        if context.thrifty
        else scattered(context, region, population, max(count, 2), first=False),
        surveyed(terrain, max(2 * count, 4), first=not peaks.scans.any()),
        scanned(terrain, bases, max(2 * count, 4)),
        crossed(terrain, max(count // 2, 2)),
    ]
    (scans,) = context.group.sum(torch.bincount(bases, minlength=len(peaks)))
    record = replace(record, peaks=replace(peaks, scans=peaks.scans + scans))
    return record, Starts(*map(torch.cat, zip(*ways, strict=True)))


def first_climbs(context: Context) -> int:
    return _climbs(context, 0)


def _climbs(context: Context, modes: int) -> int:
    """This rank's number. The first wave has 256 in all, less where each holds a large matrix or pays 2d rows a step.

    After that each way gets an eighth as many, or up to as many where there are many modes.
    """
    if context.thrifty:
        return allowance.climbs(context, modes)
    count = min(256, 2**20 // context.dim**2)
    if not context.density.differentiable:
        count = min(count, max((512 if context.density.target.pointwise else 4096) // context.dim, 16))
    count = max(round(max(count, 16) * context.effort * context.width / context.group.size), 4)
    return round(count * min(max(modes / 128, 1 / 8), 1)) if modes else count


def _ends(context: Context, x: Tensor, axes: Tensor, window: Window | None, known: Peaks | None = None) -> Summits:
    summits = climb(context.density, x, Dense(axes), min(60 + 6 * context.dim, 1500), known)
    return summits._replace(x=context.density.target.turned(summits.x, window))


def _climbed(context: Context, starts: Starts, window: Window | None, known: Peaks | None) -> tuple[Summits, Tensor]:
    """All ranks' summits and origins."""
    *fields, origins = context.group.join(*_ends(context, starts.x, starts.axes, window, known), starts.origins)
    return Summits(*fields), origins


def _with_summits(
    context: Context, known: Peaks | None, summits: Summits, region: Region, origins: Tensor | None
) -> Peaks | None:
    """With no ``origins`` the climbs were sent where they went, and none counts as a find."""
    peaks = context.group.decide(lambda: find_peaks(context.density, summits, known, region.scale, context.generator))
    if peaks is None or origins is None:
        return peaks
    owner = peaks.owners(summits.x, summits.log_p)
    found = owner[(owner >= 0) & (owner[:, None] != origins).all(1)]
    counted = replace(peaks, finds=peaks.finds + torch.bincount(found, minlength=len(peaks)))
    if context.thrifty and allowance.plain_share(context) < allowance.SHRUNK:
        return counted
    return context.group.decide(
        lambda: with_shoulders(context, with_slabs(context, counted, summits, region), summits, region)
    )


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


def _within_room(context: Context, record: Record) -> Record:
    """The heaviest peaks. The others are noted, for the verdict to count."""
    if record.peaks is None or len(record.peaks) <= context.max_modes:
        return record
    order = record.peaks.log_mass.argsort(descending=True, stable=True)
    rest = record.peaks.select(order[context.max_modes :])
    dropped = [rest.mixture.means, rest.log_p, rest.log_mass]
    if record.dropped:
        dropped = [torch.cat(pair) for pair in zip(record.dropped, dropped, strict=True)]
    return replace(record, peaks=record.peaks.select(order[: context.max_modes].sort().values), dropped=dropped)
