"""Where each angle's circle is cut."""

from dataclasses import replace

import torch

from ..context import Context
from ..found import Found
from ..stage import Population
from ..weigh import Weighed


def with_seams_moved(context: Context, population: Population, weighed: Weighed) -> tuple[Population, Found]:
    """Cut each angle's circle where there is least mass, so that a mode on the user's seam becomes one piece."""
    target = context.density.target
    if target.period is None or population.window is None:
        return population, weighed.found
    angle = target.period.isfinite()
    cuts = torch.linspace(0, 1, 33, dtype=population.x.dtype, device=population.x.device)[:-1]
    turns = ((weighed.x - population.window) / target.period)[:, angle]
    # A von Mises window: about a twentieth of a turn wide, with tails that point to the middle of an empty arc.
    nearness = 10 * (2 * torch.pi * (turns[..., None] - cuts)).cos()
    emptiest = (weighed.log_weights[:, None, None] + nearness).logsumexp(0).argmin(1)
    window = population.window.clone()
    window[angle] += cuts[emptiest] * target.period[angle]
    target.window = window
    mixture = weighed.found.mixture.replace(means=target.turned(weighed.found.mixture.means))
    return replace(population, window=window, x=target.turned(population.x)), Found(mixture, weighed.found.hits)
