"""The order of warm-up's stages.

search:  optimisation → temper → join → (again, or) settle → refine → freeze → burn
         thrifty:                 optimisation → (temper, if rugged) → join → learn → (settle, if that fails) →
         freeze → burn
         in many dimensions:      roam → lookout → (roam, if it found more) → tune → land → burn
         for a multilevel model:  roam → recentre → optimisation
         before either of those:  probe, which goes on to optimisation if it finds a symmetry
         where refining fails:    refine → roam → tune → land → burn
         where gradients fail:    lookout or tune → recentre → optimisation, or back to refine
paper:   adapt
given:   burn
none:    no stage
"""

from dataclasses import replace
from typing import Literal

from torch import Tensor

from ..mixtures.mixture import Mixture
from .context import MANY_DIMENSIONS, SEARCHABLE, Context
from .freeze import Burn, Freeze, unfitted
from .gradient.handover import Recentre, party_for
from .gradient.land import Land
from .gradient.lookout import Lookout
from .gradient.party import Party
from .gradient.roam import Roam
from .gradient.tune import Tune
from .paper import Adapt
from .refine import Refine
from .search.branch_cuts import with_cuts_around
from .search.copies import Probe
from .search.join import Join
from .search.missing_mass import TOLERATED
from .search.rounds import Climb
from .search.tempering import Temper
from .settle import Settle
from .stage import Population, Stage
from .thrift.learn import Learn

Route = Literal["search", "paper", "given", "none"]

GIVEN_BURN_IN = 100  # under a given mixture, unless warmup_steps says otherwise
LEADS = 4  # of the party's chains, from which the full search optimisations too


def begin(context: Context, route: Route, population: Population) -> tuple[Population, Stage | None]:
    if route == "given":
        if population.branch_cuts is not None and population.mixture is not None:
            population = with_cuts_around(context, population, population.mixture)
        return population, Burn(GIVEN_BURN_IN if context.warmup_steps is None else context.warmup_steps)
    if route == "none":
        return replace(population, mixture=unfitted(context, population.x)), None
    if route == "paper":
        return population, Adapt()
    multilevel = context.density.target.effects is not None and context.density.differentiable
    if not (multilevel or _gradients_first(context)):
        return population, Climb()
    return population, Probe() if context.seeks_symmetry else Roam()


def following(context: Context, stage: Stage, population: Population) -> Stage | None:
    """What comes after a finished stage; None is sampling."""
    match stage:
        case Probe():
            return Roam() if population.domain is None else Climb(stage.record)
        case Climb(plain=True):
            return Join(stage.record)
        case Climb():
            return Temper.begin(context, population, stage.record)
        case Temper():
            return Join(stage.record)
        case Join(found=None):
            return Climb(stage.record, stage.leads)
        case Join(found=Mixture() as found):
            return Learn(found) if context.thrifty else Settle(found)
        case Learn():
            return _after_learning(context, stage, population)
        case Settle():
            return Refine(stage.found)
        case Refine(groups=Mixture() as groups):
            return Roam(party_for(context, population, groups))
        case Refine():
            return Freeze(stage.acceptance, stage.anchors)
        case Freeze() | Land():
            return Burn(stage.burn_in, stage.found)
        case Roam(party=Party() as party, steps=Tensor() as steps):
            if not stage.from_starts:
                return Tune.begin(party, steps)
            return Lookout(party, steps) if _gradients_first(context) else Recentre(party)
        case Lookout():
            if stage.party.crowded and _can_search(context):
                return Recentre(stage.party)
            return Tune.begin(stage.party, stage.steps) if len(stage.party.fit) == 1 else Roam(stage.party)
        case Tune():
            return _after_tuning(context, Land(stage), population)
        case Recentre():
            return Climb(leads=stage.party.x[:: len(stage.party.x) // LEADS])
    return None


def _gradients_first(context: Context) -> bool:
    return context.may_use_hmc and context.dim > MANY_DIMENSIONS


def _can_search(context: Context) -> bool:
    return context.dim <= SEARCHABLE and not context.hurry


def _after_learning(context: Context, stage: Learn, population: Population) -> Stage:
    assert population.mixture is not None
    if stage.failed and not context.hurry:
        return Settle(population.mixture)
    asked = context.warmup_steps is not None or context.sampler.fitter != "em" or context.sampler.gradients
    return Refine(stage.anchors) if asked and not context.hurry else Freeze(stage.acceptance, stage.anchors)


def _after_tuning(context: Context, land: Land, population: Population) -> Stage:
    if population.mixture is None:
        failed = land.stuck or land.crowded or land.found_once > TOLERATED
        return Recentre(land.tune.party) if failed and _can_search(context) else land
    failed = land.stuck or land.diverges or land.cut_off or land.lost(context, population) > TOLERATED
    insists = context.sampler.gradients or context.hurry
    return Refine(population.mixture, may_turn=False) if failed and not insists else land
