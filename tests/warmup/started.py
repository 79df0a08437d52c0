"""The parts of a run, for tests of single steps of warm-up."""

import dataclasses

import torch

from tests.seeds import shifted
from tests.support import unit_mixture
from torch_rgess.engine.plan import make_plan
from torch_rgess.engine.request import Request
from torch_rgess.support.ranks import ALONE
from torch_rgess.targets.binding import bind


def started(log_prob, dim=2):
    """A density, a budget and a generator; and chains at standard normal draws under the mixture that fits those."""
    given = {field.name: None for field in dataclasses.fields(Request) if field.name != "may_keep_fewer"}
    given |= {"init": torch.randn(1024, dim), "mixture": unit_mixture(dim), "exploration": 1, "seed": shifted()}
    plan, density, generator, state = make_plan(
        Request.checked(kernel=None, **given), bind(log_prob, dim, *[None] * 6), ALONE
    )
    return (density, plan.budget, generator), state.population
