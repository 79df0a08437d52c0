"""Starting the chains under a mixture that the user gives, with whatever an earlier run tuned beside it."""

from dataclasses import replace

from torch import Generator

from ..errors import InputError
from ..mixtures.tuning import Tuning
from ..support.ranks import Group
from ..targets.density import Density
from ..transforms.transform import IDENTITY
from .budget import Budget
from .freeze import sampling_chains
from .hmc.centring import converted
from .population import Population
from .symmetry.confining import is_uneven


def with_tuning(
    population: Population,
    tuning: Tuning,
    own_starts: bool,
    density: Density,
    budget: Budget,
    generator: Generator,
    group: Group,
) -> Population:
    """Take up the move and the coordinates of ``tuning``.

    With ``own_starts`` the chains start at draws of the mixture, since a step tuned for the bulk may stick far out.
    """
    target, mixture, x, sampler = density.target, population.mixture, population.x, budget.sampler
    assert mixture is not None
    transform = tuning.transform.to(x.device) if population.coordinates.may_transform else IDENTITY
    if transform:
        mixture = tuning.transformed.to(x.device)
    hmc = tuning.hmc if budget.may_use_hmc else None
    if tuning.centring is not None and target.space.effects is None:
        raise InputError(
            "The mixture was fitted to a multilevel Pyro model, in coordinates that this target does not have. Give "
            "it to that model, or leave mixture unset."
        )
    if sampler.gradients and hmc is None:
        raise InputError(
            "gradients=True needs a mixture from a run that used them, or none. Leave one of the two unset."
        )
    population = replace(
        population,
        mixture=mixture.dense() if hmc is None else mixture,
        hmc=hmc and replace(hmc, step_sizes=hmc.step_sizes.to(x)),
        batches=tuning.batches if sampler.kernel == "rgess" else None,
    )
    if hmc is None and tuning.centring is None and tuning.domain is None and not transform:
        return population
    centring, domain = None if tuning.centring is None else tuning.centring.to(x), tuning.domain and tuning.domain.to(x)
    density = density.changed(centring=centring, domain=domain, transform=transform)
    x = transform.inverse(converted(target, x[: group.share_of(sampling_chains(population, budget))], None, centring))
    drawn = mixture.sample(len(x), generator)
    if domain is not None:
        x, drawn = density.coordinates.into_domain(x), density.coordinates.into_domain(drawn)
        if not sampler.symmetry or group.total(is_uneven(density, drawn, density.explore(drawn), generator))[0]:
            raise InputError(
                f"The mixture covers one of the {domain.order:,} copies of a symmetric posterior, but this run has no "
                "such symmetry, or has it switched off. Leave mixture unset."
            )
    first, second = (drawn, x) if own_starts else (x, drawn)
    x = first.where(density.explore(first).isfinite()[:, None], second)
    return replace(population, x=x, log_p=density.evaluate(x), coordinates=density.coordinates)
