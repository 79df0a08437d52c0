"""Taking up a run's own mixture, given back as ``mixture=``, together with what was tuned beside it."""

from dataclasses import replace

from ..errors import InputError
from ..mixtures.tuning import Tuning
from .context import Context
from .gradient.recentring import converted
from .stage import Population
from .symmetry.confining import is_uneven


def with_tuning(context: Context, population: Population, tuning: Tuning, own_starts: bool) -> Population:
    """With ``own_starts`` the chains start at draws of the mixture: a step tuned for the bulk may be stuck far out."""
    target, mixture, x = context.density.target, population.mixture, population.x
    assert mixture is not None
    hmc = tuning.hmc if context.may_use_hmc else None
    if tuning.centring is not None and target.effects is None:
        raise InputError(
            "The mixture was fitted to a multilevel Pyro model, in coordinates that this target does not have. Give "
            "it to that model, or leave mixture unset."
        )
    if context.sampler.gradients and hmc is None:
        raise InputError(
            "gradients=True needs a mixture from a run that used them, or none. Leave one of the two unset."
        )
    if hmc is None:
        population = replace(population, mixture=mixture.dense())
    batches = tuning.batches if context.may_batch_jumps else None
    if hmc is None and tuning.centring is None and tuning.domain is None:
        return replace(population, tuning=Tuning(batches=batches))
    centring = None if tuning.centring is None else tuning.centring.to(x)
    domain = None if tuning.domain is None else tuning.domain.to(x)
    tuning = Tuning(centring, hmc and replace(hmc, step_sizes=hmc.step_sizes.to(x)), batches)
    x = converted(target, x[: context.group.share_of(context.chains_under(tuning))], None, centring)
    drawn = mixture.sample(len(x), context.generator)
    if domain is not None:
        target.confine(domain)
        x, drawn = target.into_domain(x), target.into_domain(drawn)
        if not context.sampler.symmetry or is_uneven(context, drawn, context.density.explore(drawn)):
            raise InputError(
                f"The mixture covers one of the {domain.order:,} copies of a symmetric posterior, but this run has no "
                "such symmetry, or has it switched off. Leave mixture unset."
            )
    first, second = (drawn, x) if own_starts else (x, drawn)
    x = first.where(context.density.explore(first).isfinite()[:, None], second)
    return replace(population, x=x, log_p=context.density.evaluate(x), tuning=tuning, domain=domain)
