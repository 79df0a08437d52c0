"""The one turn of each angle that the sampler works in."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class BranchCuts:
    """The points at which each angle of ``shear @ z`` lies within one period after ``start``.

    Often only the sum or the difference of two angles is well known. The posterior is then a band across their square,
    which any cut along the axes breaks into pieces. A shear by whole turns lets one cut run beside the band.
    """

    cuts: Tensor  # [dim] where each angle's own circle is cut, for its statistics
    start: Tensor  # [dim]
    shear: Tensor | None = None  # [dim, dim] lower triangular with a unit diagonal; None is the identity

    def outside(self, z: Tensor, period: Tensor) -> Tensor:
        """``[n, dim] -> [n]``."""
        u = self._sheared(z)
        return (period.isfinite() & ((u < self.start) | (u >= self.start + period))).any(1)

    def into_branch(self, z: Tensor, period: Tensor) -> Tensor:
        """``[n, dim]`` points, moved inside by whole turns."""
        u = self._sheared(z)
        inside = torch.where(period.isfinite(), self.start + (u - self.start) % period, u)
        if self.shear is None:
            return inside
        return torch.linalg.solve_triangular(self.shear.T, inside, upper=True, left=False, unitriangular=True)

    def _sheared(self, z: Tensor) -> Tensor:
        return z if self.shear is None else z @ self.shear.T
