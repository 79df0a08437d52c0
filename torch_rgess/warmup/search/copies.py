"""The search's part in a symmetry: it looks for one among its summits, and from then on keeps one copy of each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.trees import portable
from ...symmetry.cell import Cell
from ...symmetry.images import folded
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..symmetry.confining import brought_in, cell_around
from ..symmetry.discovery import discover, has_several, may_be_symmetric
from .climbs import Summits, climb
from .curvature import Dense
from .laplace import fit_peaks
from .record import Record
from .scatter import scattered
from .terrain import Region

PROBE_CLIMBS = 16


@portable
@dataclass(frozen=True)
class Probe(Stage):
    """Before a warm-up that does not begin with the search: is this a mixture model, which needs the search?"""

    name, title = "probe", "climbing"

    record: Record = Record()

    def step(self, context: Context, population: Population) -> Outcome:
        region = Region.of(context, population)

        def probed() -> tuple[Tensor | None, Cell | None]:
            if not may_be_symmetric(context, population.x, population.log_p):
                return None, None
            starts = scattered(context, region, population, PROBE_CLIMBS, first=True)
            ends = climb(context.density, starts.x, Dense(starts.axes), rounds=60 + 6 * context.dim)
            return _found(context, Record(), None, ends.x, ends.log_p, population.x, region, guess=True)

        generators, cell = context.group.decide(probed)
        return Outcome(replace(population, cell=cell), Probe(Record(generators=generators, guessed=True)), True, {})


def with_symmetry(
    context: Context, population: Population, record: Record, summits: Summits, region: Region
) -> tuple[Population, Record, Summits]:
    """After a wave's climbs: any larger group that they show, and the summits within its cell."""
    if not context.may_fold or record.refuted:
        return population, record, summits
    x, log_p = summits.x, summits.log_p
    if record.peaks is not None:
        x, log_p = torch.cat([x, record.peaks.mixture.means]), torch.cat([log_p, record.peaks.log_p])
    if record.guessed or context.group.decide(lambda: has_several(context, x, log_p)):
        before = record
        generators, cell = context.group.decide(
            lambda: _found(context, before, population.cell, x, log_p, population.x, region, not before.guessed)
        )
        record = replace(record, generators=generators, guessed=True)
        if cell is not None:
            population, record = _within(context, population, record, cell)
    inside, uneven = brought_in(context, summits.x, summits.log_p)
    if not uneven:
        return population, record, summits._replace(x=inside)
    # It held wherever it was tried, but not here. What was found so far stood for other copies too, so it goes.
    context.density.target.confine(None)
    return replace(population, cell=None), Record(climbs=record.climbs, refuted=True), summits


def about_heaviest(context: Context, population: Population, record: Record) -> tuple[Population, Record]:
    """With the cell about the heaviest peak, if this wave has found it."""
    cell, peaks = population.cell, record.peaks
    if cell is None or peaks is None or peaks.born[heaviest := peaks.log_mass.argmax()[None]] < record.waves:
        return population, record
    better = cell_around(cell.chart, cell.generators, peaks.mixture.select(heaviest))
    if better is None or better.order != cell.order:
        return population, record
    return _within(context, population, record, better)


def _found(
    context: Context,
    record: Record,
    cell: Cell | None,
    x: Tensor,
    log_p: Tensor,
    starts: Tensor,
    region: Region,
    guess: bool,
) -> tuple[Tensor | None, Cell | None]:
    """All generators, and a new cell if there is call for one."""
    chart, generators = discover(context, x, log_p, starts, record.generators, guess)
    if generators is None or (cell is not None and generators is record.generators):
        return generators, None
    top = log_p.argmax()[None]
    if record.peaks is not None and record.peaks.log_p.max() > log_p.max() - 1:
        peak = record.peaks.mixture.select(record.peaks.log_mass.argmax()[None])
    else:
        peak = fit_peaks(context.density, x[top], log_p[top], region.scale).mixture
    new = cell_around(chart, generators, peak) if peak.factors.isfinite().all() else None
    # Each peak stands for its copies under the old group, which the new one must therefore hold.
    return generators, new if new is not None and (cell is None or new.refines(cell)) else None


def _within(context: Context, population: Population, record: Record, cell: Cell) -> tuple[Population, Record]:
    context.density.target.confine(cell)
    record = replace(
        record,
        peaks=None if record.peaks is None else record.peaks.within(cell),
        tempered=[folded(mixture, cell) for mixture in record.tempered],
        dropped=record.dropped and [cell.folded(record.dropped[0]), *record.dropped[1:]],
    )
    return replace(population, cell=cell), record
