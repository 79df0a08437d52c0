"""Weighing all that was found, judging how complete it is, and looking again if that could help."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture, concatenate
from ...support.trees import portable
from ..context import Context
from ..stage import Outcome, Population, Stage
from ..weigh import weigh
from .branch_cuts import with_cuts_moved
from .failures import doubts_about
from .missing_mass import Origins, missing_mass
from .record import CONTENT, PLAIN_ROUNDS, Record

MAX_ROUNDS = 3  # of climbing and tempering


@portable
@dataclass(frozen=True)
class Join(Stage):
    name, title = "join", "weighing"

    record: Record
    # Once finished, either the components by mass, or the places from which another round is to optimisation.
    found: Mixture | None = None
    leads: Tensor | None = None

    def best_guess(self, context: Context) -> Mixture | None:
        return self.record.best_guess(context)

    def step(self, context: Context, population: Population) -> Outcome:
        record = self.record
        mixture, origins = _pooled(context, record)
        weighed = weigh(context, mixture)
        if weighed is not None and population.branch_cuts is not None:
            population = with_cuts_moved(context, population, weighed)
            weighed = weigh(context, mixture.replace(means=context.density.target.into_branch(mixture.means)))
        if weighed is None:
            population = population.doubting(
                "No draw from around the maxima fell inside the support, so the modes could not be weighed. If the "
                "support is a thin set, reparameterise the target to fill its space."
            )
            return Outcome(population, replace(self, found=mixture), True, {})
        origins = Origins(*(column[weighed.kept] for column in origins))
        with context.density.target.unconfined():
            missing = missing_mass(context, record, weighed, origins)
        leads = weighed.mixture.means[missing.unconfirmed & (origins.run >= 0) & (weighed.mixture.weights > CONTENT)]
        # What only tempering found, tempering can confirm, even if the optimisations have spent their budget.
        worthwhile = not record.exhausted(context) or (len(leads) > 0 and not context.hurry)
        if missing.in_doubt and worthwhile and record.rounds(context) < MAX_ROUNDS:
            record = replace(record, promised=max(2 * missing.newest, record.rounds_done + PLAIN_ROUNDS))
            return Outcome(population, Join(record, leads=leads if len(leads) else None), True, {})
        population = replace(population, search=missing.figures()).doubting(*missing.doubts(context))
        if record.maxima is not None and record.hidden:
            population = population.doubting(*doubts_about(context, record.maxima, *record.hidden))
        return Outcome(population, replace(self, found=weighed.mixture), True, {})


def _pooled(context: Context, record: Record) -> tuple[Mixture, Origins]:
    """The components of every run of tempering, then the maxima."""
    parts = list(record.tempered)
    device = context.density.target.device
    run = torch.repeat_interleave(torch.tensor([len(part) for part in parts], dtype=torch.long, device=device))
    origins = Origins(run, torch.zeros_like(run), torch.zeros_like(run))
    if record.maxima is not None and (candidates := record.candidates(context)):
        mixture, rows = candidates
        parts.append(mixture)
        climbed = Origins(torch.full_like(rows, -1), record.maxima.finds[rows], record.maxima.found_in[rows])
        origins = Origins(*map(torch.cat, zip(origins, climbed, strict=True)))
    return concatenate(parts, [1.0] * len(parts)), origins
