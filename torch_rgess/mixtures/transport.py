"""Approximating a mixture in other coordinates."""

import torch

from ..support.randomness import make_generator
from ..transforms.transform import Transform, carried
from .em import fit_em
from .linalg import triangular_root
from .low_rank import LowRank
from .mixture import Mixture
from .moments import Fit
from .size import with_births

NUDGE = 1e-3  # sds, for a Jacobian by differences
DRAWS, DRAWS_EACH, BIRTHS = 4096, 256, 12


def linearised(mixture: Mixture, before: Transform, after: Transform) -> Mixture:
    """The mixture under another transform, by the Jacobian at each component's mean."""
    means = carried(mixture.means, before, after)[0]
    nudged = carried(mixture.means[:, None] + NUDGE * mixture.factors.mT, before, after)[0]
    factors = triangular_root((nudged - means[:, None]).mT / NUDGE)
    sound = means.isfinite().all(1) & factors.diagonal(dim1=1, dim2=2).log().isfinite().all(1)
    moved = Mixture.from_fields(mixture.weights, means, factors, mixture.df)
    return moved.select(sound) if sound.any() else mixture.dense()


def pushed_forward(mixture: Mixture, transform: Transform) -> Mixture:
    """A fit in z to the draws of a mixture in y. It is the same each time."""
    generator = make_generator(0, mixture.means.device)
    if isinstance(mixture, LowRank):
        component = torch.arange(len(mixture), device=mixture.means.device).repeat_interleave(DRAWS_EACH)
        z = transform.forward(mixture.draw(component, generator)[0])[0].unflatten(0, (len(mixture), -1))
        return LowRank.diagonal(z.mean(1), z.std(1)).reweighted(mixture.weights)
    z, start = transform.forward(mixture.sample(DRAWS, generator))[0], linearised(mixture, transform, Transform())
    z = z[z.square().sum(1).isfinite()]
    start = with_births(start, z, torch.zeros_like(z[:, 0]), min(BIRTHS, DRAWS // (20 * mixture.dim) + 1), generator)
    return fit_em(z, start, Fit(iterations=15, shrink=True))
