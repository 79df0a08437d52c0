"""The kernels by name."""

import torch

from ..mixtures.linalg import identity, safe_cholesky
from ..mixtures.mixture import Mixture
from .base import Kernel
from .exact import RegionalSlice
from .metropolis import RandomWalk, RegionalMetropolis
from .published import Published


def make_kernel(name: str, mixture: Mixture, step_variance: float | None = None) -> Kernel:
    if name == "random_walk":
        if step_variance is None:
            # 2.38²/d of the target's covariance is the best step for a Gaussian (Roberts, Gelman and Gilks 1997).
            covariance = 2.38**2 / mixture.dim * torch.einsum("k,kij->ij", mixture.weights, mixture.covariances)
        else:
            covariance = step_variance * identity(mixture.means)
        return RandomWalk(mixture.collapsed().replace(factors=safe_cholesky(covariance[None]), df=None))
    if name in ("ess", "gess"):
        single = mixture if len(mixture) == 1 else mixture.collapsed()
        return RegionalSlice(single.replace(df=None) if name == "ess" else single, jumps=False)
    return {"rgess": RegionalSlice, "published": Published, "regional_mh": RegionalMetropolis}[name](mixture)
