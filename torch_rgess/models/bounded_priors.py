"""Priors that can pile mass against a bound, computed from the unconstrained value.

Once a value has rounded to its bound its density is lost, while the Jacobian goes on falling. With a concentration of
0.1, that is a quarter of a Beta's mass in float32 and 3% in float64.
"""

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent
from torch.nn.functional import logsigmoid, pad

from .handler import Message


def is_known(site: Message) -> bool:
    """Whether the site's whole density is one of these families'."""
    family, weight = _family(site["fn"]), site["scale"]
    plain = site["mask"] is None and not isinstance(weight, Tensor) and weight == 1
    return plain and type(family).log_prob in (Beta.log_prob, Dirichlet.log_prob, Gamma.log_prob)


def log_prob_of_free(site: Message, free: Tensor) -> Tensor:
    """The density of ``biject_to``'s unconstrained value, its Jacobian included, in the shape of the site's batch."""
    family = _family(site["fn"])
    if isinstance(family, Gamma):
        shape, log_rate = family.concentration, family.rate.log()
        terms = shape * (free + log_rate) - (free + log_rate).exp() - shape.lgamma()
    else:
        sticks = free[..., None] if isinstance(family, Beta) else free
        counts = (family._dirichlet if isinstance(family, Beta) else family).concentration
        breaks = sticks - torch.arange(sticks.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()
        log_shares = pad(logsigmoid(breaks), (0, 1)) + pad(logsigmoid(-breaks).cumsum(-1), (1, 0))
        terms = (counts * log_shares - counts.lgamma()).sum(-1) + counts.sum(-1).lgamma()
    extra = site["fn"].event_dim - len(family.event_shape)
    return terms.flatten(-extra).sum(-1) if extra else terms


def _family(distribution: object) -> Beta | Dirichlet | Gamma:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution  # type: ignore[return-value]
