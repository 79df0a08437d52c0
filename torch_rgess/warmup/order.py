"""The order of warm-up's stages.

search:  climb → temper → join → (again, or) settle → refine → freeze → burn
paper:   adapt
given:   burn
none:    no stage
"""

from dataclasses import replace
from typing import Literal

import torch

from ..mixtures.mixture import Mixture
from ..mixtures.starts import overall
from .context import Context
from .freeze import Burn, Freeze
from .paper import Adapt
from .refine import Refine
from .search.join import Join
from .search.seams import with_seams_around
from .search.tempering import Temper
from .search.waves import Climb
from .settle import Settle
from .stage import Population, Stage

Route = Literal["search", "paper", "given", "none"]

GIVEN_BURN_IN = 100  # under a given mixture, unless warmup_steps says otherwise
UNFITTED_DF = 5.0  # heavy tails, for a mixture that has seen only the starts


def begin(context: Context, route: Route, population: Population) -> tuple[Population, Stage | None]:
    if route == "given":
        if population.window is not None and population.mixture is not None:
            population = with_seams_around(context, population, population.mixture)
        return population, Burn(GIVEN_BURN_IN if context.warmup_steps is None else context.warmup_steps)
    if route == "none":
        mixture = overall(population.x, context.group)
        df = torch.full_like(mixture.weights, UNFITTED_DF) if context.sampler.family == "student" else None
        return replace(population, mixture=mixture.replace(df=df)), None
    return population, Adapt() if route == "paper" else Climb()


def following(context: Context, stage: Stage, population: Population) -> Stage | None:
    """What comes after a finished stage; None is sampling."""
    match stage:
        case Climb():
            return Temper.begin(context, population, stage.record)
        case Temper():
            return Join(stage.record)
        case Join(found=None):
            return Climb(stage.record, stage.leads)
        case Join(found=Mixture() as found):
            return Settle(found)
        case Settle():
            return Refine(stage.found)
        case Refine():
            return Freeze(stage.acceptance)
        case Freeze():
            return Burn(stage.burn_in)
    return None
