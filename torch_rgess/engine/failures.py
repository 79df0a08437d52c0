"""Calls that failed and were rejected: how many, and how much mass may have gone with them."""

import math

import torch
from torch import Tensor

from ..kernels.schedules import Block
from ..mixtures.mixture import Mixture
from ..support.ranks import Group
from ..support.rows import positions
from ..targets.base import Calls
from ..targets.outside.calls import FAULTS
from .state import State

COMPARED = 128, 2048  # failed proposals, and the others among which each finds its nearest


def lost_draws(mixture: Mixture, block: Block, calls: list[Calls]) -> float:
    """How many of the block's draws would have been where the function failed."""
    failed = torch.cat([block.x[0, :0], *(each.z[each.failed] for each in calls)])
    if not len(failed):
        return 0.0
    if block.offers is None:  # there are no weights to go by, so any failure within the bulk counts
        bulk = mixture.dim + 4 * math.sqrt(2 * mixture.dim) + 4
        return float((mixture.distances(failed).amin(0) < bulk).sum())
    x, log_r, region = block.offers.x, block.offers.log_r, block.offers.region
    lost = positions(x, failed) >= 0
    if not lost.any() or lost.all():
        return float(lost.sum())
    weights = log_r.nan_to_num(-torch.inf, neginf=-torch.inf).softmax(0).nan_to_num(0.0) * len(x)
    # A failed proposal would have had about the weight of the nearest one that did not fail.
    some, others = _thinned(lost.nonzero()[:, 0], COMPARED[0]), _thinned((~lost).nonzero()[:, 0], COMPARED[1])
    offsets = x[others] - x[some, None]
    nearest = (offsets @ mixture.whiteners[region[some]].mT).square().sum(2).argmin(1)
    return float(weights[others][nearest].mean() * lost.sum())


def _thinned(rows: Tensor, most: int) -> Tensor:
    return rows[:: -(-len(rows) // most)]


def counted(state: State, group: Group) -> tuple[int, list[str]]:
    """All ranks' failed calls, and a caution if there are any."""
    counts = [int(each) for each in group.total(*(state.faults.get(kind, 0) for kind in FAULTS))]
    if not any(counts):
        return 0, []
    first = next(filter(None, group.gather(state.first_fault)))
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in zip(FAULTS, counts, strict=True) if count)
    return sum(counts), [
        f"{sum(counts):,} calls failed and their points were rejected: {kinds}. The first {first}. bounds or a prior "
        "would keep the search away from there."
    ]
