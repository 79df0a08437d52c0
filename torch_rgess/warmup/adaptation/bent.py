"""The contest between a mixture and a smaller one under a bending."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ...mixtures.fitters import FITTERS
from ...mixtures.moments import Fit
from ...mixtures.size import PRICE, choose, floored
from ...mixtures.starts import overall
from ...transforms.transform import Transform, carried
from ..budget import Budget
from ..population import Population
from ..transforms.fit_bending import fit_bending
from .method import Round

ROWS, BIRTHS = 4096, 3
CLOSE = 0.9  # the acceptance of jumps above which no bending could repay a round
# In the held-out log-likelihood of a draw: the gain that is asked, and the most that the births may have to make up.
GAIN, REACH = 0.05, 0.5


def bent(last: Round, train: Tensor, held_out: Tensor, budget: Budget, generator: Generator) -> Population | None:
    """The population under a new bending, if that fits the held-out draws better."""
    population, before = last.population, last.population.coordinates.transform
    assert population.mixture is not None
    if last.acceptance > CLOSE and len(population.mixture) <= 1 + BIRTHS:
        return None
    train, held_out = (before.forward(each[:: -(-len(each) // ROWS)])[0] for each in (train, held_out))
    if (bending := fit_bending(train)) is None:
        return None
    least = float(population.mixture.log_prob(before.inverse(held_out)).mean()) - PRICE * len(population.mixture) + GAIN
    train, held_out = bending.inverse(train), bending.inverse(held_out)
    mixture, fit = overall(train), Fit(iterations=10, tolerance=2e-3, shrink=True, max_df=budget.max_df)
    if budget.sampler.family == "student":
        mixture = mixture.replace(df=torch.full_like(mixture.weights, budget.max_df))
    if not mixture.log_prob(held_out).mean() > least - REACH:
        return None
    births, fitter = (
        min(BIRTHS, (budget.sampler.components or budget.max_components) - 1),
        FITTERS[budget.sampler.fitter],
    )
    mixture = choose(mixture, train, None, held_out, lambda x, start: fitter(x, start, fit), births, generator).mixture
    if not mixture.log_prob(held_out).mean() - PRICE * len(mixture) > least:
        return None
    coordinates = replace(population.coordinates, transform=Transform(bending))
    x = carried(population.x, before, coordinates.transform)[0]
    return replace(population, x=x, mixture=floored(mixture), coordinates=coordinates)
