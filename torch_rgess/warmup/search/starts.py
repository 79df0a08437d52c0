"""Climbs from the user's start and from wider copies of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.randomness import normal, permutation
from ...targets.starting import spread
from ..context import Context
from ..stage import Population

WIDTHS = (1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0)  # of the user's start, in the shares that climbs get


class Starts(NamedTuple):
    """What a way of searching proposes."""

    x: Tensor  # [n, dim]
    axes: Tensor  # [n, dim, dim] a first guess at the sds there
    origins: Tensor  # [n] the summit that each start is derived from, or -1


def start_spread(context: Context, population: Population) -> tuple[Tensor, Tensor]:
    """``[dim]`` centre and scale of all ranks' starts."""
    return spread(context.group.join(population.x[:: max(len(population.x) // 2048, 1)])[0])


def widened(context: Context, scale: Tensor, width: Tensor | float) -> Tensor:
    return (scale * width).minimum(context.density.target.reach.maximum(scale))


def climb_count(context: Context, share: float) -> int:
    """This rank's number: 256 in all, less where each holds a large matrix or pays 2d rows for a gradient."""
    count = min(256, 2**20 // context.dim**2)
    if not context.density.differentiable:
        count = min(count, max((512 if context.density.target.pointwise else 4096) // context.dim, 16))
    return max(round(max(count, 16) * share * context.effort / context.group.size), 4)


def from_start(context: Context, population: Population, centre: Tensor, scale: Tensor, first: bool) -> Starts:
    count = climb_count(context, 1.0)
    order = permutation(len(population.x), context.generator)
    x = population.x[order[torch.arange(count, device=order.device) % len(order)]]
    widths = x.new_tensor(WIDTHS).repeat_interleave(2).repeat(count)[:count, None]  # both witnesses get each width
    scales = widened(context, scale, widths)
    noise = normal(x.shape, x, context.generator)
    own = (widths == 1) & (torch.arange(count, device=x.device) < len(population.x.unique(dim=0)))[:, None]
    x = torch.where(own, x, centre + scales * noise)
    # A user who knows of a mode may have put just one start there: the highest and the farthest always climb.
    if first:
        few = min(max(count // 32, 1), len(population.x))
        special = [population.log_p.topk(few).indices, ((population.x - centre) / scale).norm(dim=1).topk(few).indices]
        x = torch.cat([x, population.x[torch.cat(special)]])
        scales = torch.cat([scales, scale.expand(2 * few, -1)])
    return Starts(x, torch.diag_embed(scales / 3), torch.full((len(x),), -1, device=x.device))
