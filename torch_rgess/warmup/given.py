"""Taking up a run's own mixture, given back as ``mixture=``, together with what was tuned beside it."""

from dataclasses import replace

from ..errors import InputError
from ..mixtures.low_rank import LowRank
from ..mixtures.tuning import Tuning
from .context import Context
from .gradient.recentring import converted
from .stage import Population


def with_tuning(context: Context, population: Population, tuning: Tuning, own_starts: bool) -> Population:
    """With ``own_starts`` the chains start at draws of the mixture: a step tuned for the bulk may be stuck far out."""
    target, mixture, x = context.density.target, population.mixture, population.x
    assert mixture is not None
    stride = tuning.stride if context.may_glide else None
    if tuning.centring is not None and target.effects is None:
        raise InputError(
            "The mixture was fitted to a multilevel Pyro model, in coordinates that this target does not have. Give "
            "it to that model, or leave mixture unset."
        )
    if context.sampler.gradients and stride is None:
        raise InputError(
            "gradients=True needs a mixture from a run that used them, or none. Leave one of the two unset."
        )
    if stride is None and isinstance(mixture, LowRank):
        population = replace(population, mixture=mixture.dense())
    if stride is None and tuning.centring is None:
        return population
    centring = None if tuning.centring is None else tuning.centring.to(x)
    tuning = Tuning(centring, stride and replace(stride, angles=stride.angles.to(x)))
    x = converted(target, x[: context.group.share_of(context.chains_under(tuning))], None, centring)
    drawn = mixture.sample(len(x), context.generator)
    first, second = (drawn, x) if own_starts else (x, drawn)
    x = first.where(context.density.explore(first).isfinite()[:, None], second)
    return replace(population, x=x, log_p=context.density.evaluate(x), tuning=tuning)
