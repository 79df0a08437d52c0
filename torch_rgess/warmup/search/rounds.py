"""The one loop of the search: each way of searching proposes starts, and a round optimisations, records and decides."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture
from ...support.trees import portable
from ...targets.agreement import check_during_warm_up
from ...targets.branch_cuts import BranchCuts
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..thrift import allowance
from .copies import about_heaviest, with_symmetry
from .failures import hidden_maxima
from .importance_search import importance_starts
from .inverse_hessian import BFGS
from .laplace import find_maxima
from .line_scans import choose_bases, scan_starts
from .maxima import Maxima
from .optimisation import Endpoints, maximise
from .proposals import SLIGHT, KnownMaxima, Region, Starts
from .random_starts import random_starts, random_starts_among
from .recombination import recombined_starts
from .record import CONTENT, Record
from .ridges import with_ridges
from .slabs import with_slabs

TEMPERING = 2**15  # about what it takes, in a thrifty run


@portable
@dataclass(frozen=True)
class Climb(Stage):
    """A step is one round."""

    name, title = "climb", "climbing"

    record: Record = Record()
    leads: Tensor | None = None  # [n, dim] places with mass that tempering found and the optimisations did not
    plain: bool = False  # once finished: a thrifty search has seen no trouble, and does without tempering

    def best_guess(self, context: Context) -> Mixture | None:
        return self.record.best_guess(context)

    def step(self, context: Context, population: Population) -> Outcome:
        with context.density.target.unconfined():
            return self._round(context, population)

    def _round(self, context: Context, population: Population) -> Outcome:
        density, record, region = context.density, self.record, Region.of(context, population)
        before, density.target.branch_cuts = density.rows, None  # an optimisation may go round an angle's branch cut
        record, starts = _proposed(context, region, population, record)
        endpoints, origins = _optimised(context, starts, population.branch_cuts, record.maxima)
        if record.rounds_done == 0:  # before any maximum can be dropped as an artefact of rounding
            best = endpoints.log_p.argsort(descending=True, stable=True)[: max(len(endpoints.x) // 4, 1)]
            check_during_warm_up(density, context.group, endpoints.x[best[endpoints.log_p[best].isfinite()]])
        known = record.maxima and len(record.maxima)
        population, record, endpoints = with_symmetry(context, population, record, endpoints, region)
        if known != (record.maxima and len(record.maxima)):  # copies were merged, and the maxima have other numbers
            origins = torch.full_like(origins, -1)
        maxima = _with_endpoints(context, record.maxima, endpoints, region, origins)
        if (leads := self.leads) is not None:
            axes = (region.scale / 100).diag().expand(len(leads), -1, -1)
            ends = context.group.decide(lambda: _ends(context, leads, axes, population.branch_cuts))
            maxima = _with_endpoints(context, maxima, Endpoints(*ends), region, None)
        if maxima is not None and context.group.total(len(density.target.faults))[0]:
            hidden = context.group.decide(partial(hidden_maxima, context, maxima, endpoints))
            record = replace(
                record, hidden=[torch.cat(pair) for pair in zip(record.hidden, hidden, strict=False)] or hidden
            )
        density.target.branch_cuts = population.branch_cuts

        rows = record.rows + int(context.group.total(density.rows - before)[0])
        record = replace(
            record,
            maxima=maxima,
            rounds_done=record.rounds_done + 1,
            optimisations=record.optimisations + len(origins),
            rows=rows,
        )
        if maxima is not None:
            maxima = replace(maxima, found_in=maxima.found_in.masked_fill(maxima.found_in == 0, record.rounds_done))
            population, resolved = _without_spikes(context, population, maxima)
            record = _within_room(context, replace(record, maxima=resolved))
            population, record = about_heaviest(context, population, record)
        metrics = {"components": 0 if record.maxima is None else float((record.maxima.shares > SLIGHT).sum())}
        if not context.thrifty:
            return Outcome(population, Climb(record), record.pauses(context), metrics)
        return _thrifty_outcome(context, population, record, rows - self.record.rows)._replace(metrics=metrics)


def _thrifty_outcome(context: Context, population: Population, record: Record, rows: int) -> Outcome:
    """After a round of that many rows: whether the search ends here, and whether a cap has had a say in that."""
    if record.maxima is None:
        return Outcome(population, Climb(record), record.pauses(context), {})
    if record.suffices(context):
        plain = not record.rugged or bool(record.tempered) or context.room(allowance.part(context)) < TEMPERING
        return Outcome(allowance.noted(context, population), Climb(record, plain=plain), True, {})
    if context.room(allowance.part(context) + 0.05) < 2 * rows:  # for this round, and another like it
        return Outcome(population.cut_short(), Climb(replace(record, capped=True), plain=True), True, {})
    return Outcome(population, Climb(record), record.must_pause(context), {})


def _proposed(context: Context, region: Region, population: Population, record: Record) -> tuple[Record, Starts]:
    if (maxima := record.maxima) is None:
        return record, random_starts(
            context, region, population, first_optimisations(context), first=record.rounds_done == 0
        )
    count = _optimisations(context, int((maxima.shares > CONTENT / 10).sum()))
    known_maxima = KnownMaxima(context, region, maxima, record.rugged)
    bases = choose_bases(known_maxima)
    ways = [
        random_starts_among(known_maxima, population, 3 * count)
        if context.thrifty
        else random_starts(context, region, population, max(count, 2), first=False),
        importance_starts(known_maxima, max(2 * count, 4), first=not maxima.scans.any()),
        scan_starts(known_maxima, bases, max(2 * count, 4)),
        recombined_starts(known_maxima, max(count // 2, 2)),
    ]
    (scans,) = context.group.sum(torch.bincount(bases, minlength=len(maxima)))
    record = replace(record, maxima=replace(maxima, scans=maxima.scans + scans))
    return record, Starts(*map(torch.cat, zip(*ways, strict=True)))


def first_optimisations(context: Context) -> int:
    return _optimisations(context, 0)


def _optimisations(context: Context, modes: int) -> int:
    """This rank's number. The first round has 256 in all, less where each holds a large matrix or pays 2d rows a step.

    After that each way gets an eighth as many, or up to as many where there are many modes.
    """
    if context.thrifty:
        return allowance.optimisations(context, modes)
    count = min(256, 2**20 // context.dim**2)
    if not context.density.differentiable:
        count = min(count, max((512 if context.density.target.pointwise else 4096) // context.dim, 16))
    count = max(round(max(count, 16) * context.effort * context.width / context.group.size), 4)
    return round(count * min(max(modes / 128, 1 / 8), 1)) if modes else count


def _ends(
    context: Context, x: Tensor, axes: Tensor, branch_cuts: BranchCuts | None, known: Maxima | None = None
) -> Endpoints:
    endpoints = maximise(context.density, x, BFGS(axes), min(60 + 6 * context.dim, 1500), known)
    return endpoints._replace(x=context.density.target.into_branch(endpoints.x, branch_cuts))


def _optimised(
    context: Context, starts: Starts, branch_cuts: BranchCuts | None, known: Maxima | None
) -> tuple[Endpoints, Tensor]:
    """All ranks' maxima and origins."""
    *fields, origins = context.group.join(*_ends(context, starts.x, starts.axes, branch_cuts, known), starts.origins)
    return Endpoints(*fields), origins


def _with_endpoints(
    context: Context, known: Maxima | None, endpoints: Endpoints, region: Region, origins: Tensor | None
) -> Maxima | None:
    """With no ``origins`` the optimisations were sent where they went, and none counts as a find."""
    maxima = context.group.decide(
        lambda: find_maxima(context.density, endpoints, known, region.scale, context.generator)
    )
    if maxima is None or origins is None:
        return maxima
    owner = maxima.owners(endpoints.x, endpoints.log_p)
    found = owner[(owner >= 0) & (owner[:, None] != origins).all(1)]
    counted = replace(maxima, finds=maxima.finds + torch.bincount(found, minlength=len(maxima)))
    if context.thrifty and allowance.plain_share(context) < allowance.SHRUNK:
        return counted
    return context.group.decide(
        lambda: with_ridges(context, with_slabs(context, counted, endpoints, region), endpoints, region)
    )


def _without_spikes(context: Context, population: Population, maxima: Maxima) -> tuple[Population, Maxima | None]:
    dtype, heaviest = context.density.target.dtype, maxima.log_mass.argmax()
    spikes = maxima.unresolved(dtype)
    if not spikes.any():
        return population, maxima
    if spikes[heaviest] and not any(each.startswith("A spike") for each in population.cautions):
        caution = (
            f"A spike at {context.density.show(maxima.mixture.means[heaviest][None])} is too narrow for {dtype} to "
            "resolve, and was left out as an artefact of rounding. If it is the tip of a funnel, a non-centred "
            "parameterisation will sample faster."
        )
        population = replace(population, cautions=[*population.cautions, caution])
    return population, None if spikes.all() else maxima.select(~spikes)


def _within_room(context: Context, record: Record) -> Record:
    """The heaviest maxima. The others are noted, for the verdict to count."""
    if record.maxima is None or len(record.maxima) <= context.max_modes:
        return record
    order = record.maxima.log_mass.argsort(descending=True, stable=True)
    rest = record.maxima.select(order[context.max_modes :])
    dropped = [rest.mixture.means, rest.log_p, rest.log_mass]
    if record.dropped:
        dropped = [torch.cat(pair) for pair in zip(record.dropped, dropped, strict=True)]
    return replace(record, maxima=record.maxima.select(order[: context.max_modes].sort().values), dropped=dropped)
