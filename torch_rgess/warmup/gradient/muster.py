"""Which groups of the party are worth keeping: one for each mode, and none for a place without mass."""

import math

import torch
from torch import Tensor

from ...support.sums import sum_by
from .trial import Trial

APART = 1.75  # the gap between two groups' means, over the sum of their sds: 3.5 sd for equal ones
NEGLIGIBLE = math.log(1e-5)


def mustered(trial: Trial, finds: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers of the groups to keep, and their finds with those of the groups that they stand for."""
    # The first of those that it overlaps. The party's own group comes first, and is the best adapted.
    leaders = (_gaps(trial) < APART).fill_diagonal_(True).long().argmax(1)
    leads = leaders == torch.arange(len(finds), device=finds.device)
    # A draw from the Gaussian that is far heavier than the rest is rare, so their mean is seldom above the mass.
    least = trial.offer_log_r.flatten(1).logsumexp(1) - math.log(trial.offer_log_r[0].numel())
    possible = trial.most_log_masses >= least.minimum(trial.most_log_masses)[leads].max() + NEGLIGIBLE
    kept = (leads & possible).nonzero()[:, 0]
    return kept, sum_by(leaders, finds, len(finds))[kept]


def _gaps(trial: Trial) -> Tensor:
    """``[K, K]``: the largest gap in any coordinate, in the log-density, or along the line between the two."""
    values = torch.cat([trial.x, trial.log_p[..., None]], 3).flatten(1, 2)
    sd, mean = torch.std_mean(values, 1)
    widths = sd[:, None] + sd
    plain = ((mean[:, None] - mean).abs() / widths).nan_to_num(0.0).amax(2)
    # The line is drawn through half of the chains, and the gap measured on the others, or noise alone would open one.
    first, second = trial.x.flatten(1, 2).tensor_split(2, 1)
    lines = ((first.mean(1)[:, None] - first.mean(1)) / widths[..., :-1].square()).nan_to_num(0.0)
    sd, mean = torch.std_mean(lines @ second.mT, 2)
    return plain.maximum(((mean + mean.T) / (sd + sd.T)).nan_to_num(0.0))
