"""Whether chains that start elsewhere join the party."""

import torch
from torch import Tensor

from ..context import Context
from .party import Party
from .wandering import level_sd, wandered

ROUNDS = 12
CONTROLS = 16  # of the party's own chains, which show how far from its mean a chain of the same mode is
ALLOWANCE = 1.5  # on the farthest control's squared distance
APART = 4.0  # sds in one coordinate, or in the log-density


def homed(context: Context, party: Party, x: Tensor) -> Tensor:
    """``[n]``, for chains from ``[n, dim]``. Each is judged by its mean over a round."""
    fit, own = party.fit, torch.cat([party.x, party.log_p[:, None]], 1)
    sds = torch.cat([party.x.std(0), party.log_p.std(0, keepdim=True).clamp_min(level_sd(fit.dim))])
    home, steps = torch.zeros_like(x[:, 0], dtype=torch.bool), None
    chains = Party.at(context, torch.cat([party.x[:CONTROLS], x]), fit, party.finds)
    for _ in range(ROUNDS):
        if home.all():
            break
        chains, steps, path = wandered(context, chains, steps)
        gaps = torch.cat([path.x, path.log_p[..., None]], 2)[2:].mean(0) - own.mean(0)
        distances = fit.distances(fit.means + gaps[:, :-1])[0]
        near = (distances < ALLOWANCE * distances[:CONTROLS].max()) & ((gaps / sds).abs().amax(1) < APART)
        home |= near[CONTROLS:]
    return home
