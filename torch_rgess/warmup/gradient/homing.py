"""Whether chains that start elsewhere join the party."""

import torch
from torch import Tensor

from ..context import Context
from .party import Party
from .wandering import level_sd, wandered

ROUNDS, LEAPS = 8, 12  # long trips, since the way may be far
OUTLYING, MAD = 8.0, 1.48  # in sds; and a normal sd over its median absolute deviation
CONTROLS = 16  # of the party's own chains, which show how far from its mean a chain of the same mode is
ALLOWANCE = 1.5  # on the farthest control's squared distance
APART = 4.0  # sds in one coordinate, or in the log-density


def without_outliers(context: Context, party: Party) -> tuple[Party, Tensor]:
    """A few chains far out in some coordinate would spoil the fit. Also returns where they were."""
    middle = party.x.quantile(0.5, 0)
    gaps = (party.x - middle).abs()
    scores = (gaps / (gaps.quantile(0.5, 0) * MAD)).nan_to_num(0.0).amax(1)
    outliers = scores > (2 * scores.quantile(0.5)).clamp_min(OUTLYING)  # under heavy tails every chain has a far one
    return party.copied(party.donors(context, outliers)), party.x[outliers].unique(dim=0)


def homed(context: Context, party: Party, x: Tensor) -> Tensor:
    """``[n]``, for chains from ``[n, dim]``. Each is judged by its mean over a round."""
    fit, own = party.fit, torch.cat([party.x, party.log_p[:, None]], 1)
    sds = torch.cat([party.x.std(0), party.log_p.std(0, keepdim=True).clamp_min(level_sd(fit.dim))])
    home, steps = torch.zeros_like(x[:, 0], dtype=torch.bool), None
    chains = Party.at(context, torch.cat([party.x[:CONTROLS], x]), fit, party.finds)
    first = ((x - party.x.mean(0)) / sds[:-1]).abs().amax(1)
    for _ in range(ROUNDS):
        if home.all():
            break
        chains, steps, path = wandered(context, chains, steps, LEAPS)
        gaps = torch.cat([path.x, path.log_p[..., None]], 2)[2:].mean(0) - own.mean(0)
        distances, scores = fit.distances(fit.means + gaps[:, :-1])[0], (gaps / sds).abs().amax(1)
        near = (distances < ALLOWANCE * distances[:CONTROLS].max()) & (scores < APART)
        # One that has come half of a long way was not in a mode.
        home |= near[CONTROLS:] | (scores[CONTROLS:] < first / 2)
    return home
