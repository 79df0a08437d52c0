"""Recombination: starts put together from parts of known maxima.

Where modes multiply, because separate groups of coordinates each have several, a cross of two maxima is a maximum.
"""

import torch
from torch import Tensor

from ...support.randomness import uniform
from .proposals import RoundInputs, Starts, made_from

WORK = 2**26  # elements for one round's candidates
MOST_ROWS = 4096  # of each kind
EVENING = 2  # parents are picked by this root of their mass
NOTABLE = 0.1  # the surprise at which a candidate is not just the flank of a known maximum


def recombined_starts(inputs: RoundInputs, count: int) -> Starts:
    maxima, budget = inputs.maxima, inputs.budget
    rows = min(
        max(inputs.rows_for(WORK) // 3, budget.population // 8, 32),
        MOST_ROWS,
        4 * budget.dim**2 * len(maxima),
    )
    parents = maxima.mixture.reweighted((maxima.log_mass / EVENING).softmax(0)).pick(3 * rows, inputs.generator)
    a, b, c = parents.view(3, rows)
    means, like = maxima.mixture.means, maxima.log_p
    x = torch.cat(
        [
            torch.where(_subsets(rows, budget.dim, like, inputs.generator), means[b], means[a]),
            means[a] + means[b] - means[c],  # the same, where the groups lie along oblique axes
        ]
    )
    origins = torch.cat([made_from(rows, x.device, *each) for each in ([a, b], [a, b, c])])
    # One of each distinct candidate, so that a lucky one counts as one find.
    x, copy_of = x.unique(dim=0, return_inverse=True)
    first = copy_of.new_zeros(len(x)).scatter_reduce_(
        0, copy_of, torch.arange(2 * rows, device=x.device), "amin", include_self=False
    )
    origins, log_p = origins[first], inputs.density.explore(x)
    owner = maxima.owners(x, log_p)
    new = (inputs.surprise(x, log_p)[0] > NOTABLE) & ((owner < 0) | (owner[:, None] != origins).all(1))
    chosen = log_p.masked_fill(~new, -torch.inf).topk(min(count, int(new.sum()))).indices
    return Starts(x[chosen], maxima.mixture.factors[origins[chosen, 0]], origins[chosen])


def _subsets(rows: int, dim: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """``[rows, dim]`` masks: half are runs of neighbours, and half are scattered."""
    u = uniform((rows, 3), like, generator) * (dim + 1)
    axis = torch.arange(dim, device=like.device) + 1
    run = (axis > u[:, :2].amin(1, keepdim=True)) & (axis <= u[:, :2].amax(1, keepdim=True))
    return torch.where(u[:, 2:] < (dim + 1) / 2, run, uniform((rows, dim), like, generator) < 0.5)
