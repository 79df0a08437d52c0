"""The branch cuts of angles: the one turn of each that the sampler works in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.trees import portable


@portable
@dataclass(frozen=True)
class BranchCuts:
    """The points at which each angle of ``shear @ z`` lies within one period after ``start``.

    Often only the sum or the difference of two angles is well known. The posterior is then a band across their square,
    which any cut along the axes breaks into pieces. A shear by whole turns lets one cut run beside the band.
    """

    period: Tensor  # [dim] with inf where z is not an angle
    cuts: Tensor  # [dim] where each angle's own circle is cut, for its statistics
    start: Tensor  # [dim]
    shear: Tensor | None = None  # [dim, dim] lower triangular with a unit diagonal; None is the identity

    def outside(self, z: Tensor) -> Tensor:
        """Whether each of ``[n, dim]`` points lies beyond a cut."""
        u = self._sheared(z)
        return (self.period.isfinite() & ((u < self.start) | (u >= self.start + self.period))).any(1)

    def into_branch(self, z: Tensor) -> Tensor:
        """Move ``[n, dim]`` points between the cuts, by whole turns."""
        u = self._sheared(z)
        inside = torch.where(self.period.isfinite(), self.start + (u - self.start) % self.period, u)
        if self.shear is None:
            return inside
        return torch.linalg.solve_triangular(self.shear.T, inside, upper=True, left=False, unitriangular=True)

    def unsheared(self, z: Tensor) -> Tensor:
        """Move each angle to within one turn after its own cut, where its mean and sd make sense."""
        return z if self.shear is None else BranchCuts(self.period, self.cuts, self.cuts).into_branch(z)

    def _sheared(self, z: Tensor) -> Tensor:
        return z if self.shear is None else z @ self.shear.T
