"""What each of a batch of optimisations has learned of the inverse Hessian H. Every method changes it in place."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...mixtures.mixture import Mixture
from ...support.graphs.arguments import Graphable

MEMORY = 8  # steps


class BFGS(Graphable):
    """BFGS, from ``[n, dim, dim]`` axes that are the first guess at the sds."""

    def __init__(self, axes: Tensor) -> None:
        self.matrices = axes @ axes.mT

    def times(self, gradient: Tensor) -> Tensor:
        return (self.matrices @ gradient[..., None])[..., 0]

    def promise(self, gradient: Tensor, direction: Tensor) -> Tensor:
        """About how much log-density each optimisation has left to gain."""
        return vecdot(gradient, direction)

    def sds(self) -> Tensor | None:
        """Each optimisation's local sds, for finite differences."""
        return self.matrices.diagonal(dim1=1, dim2=2).abs().sqrt()

    def keep(self, rows: Tensor) -> None:
        self.matrices = self.matrices.index_select(0, rows)

    def rescale(self, factors: Tensor) -> None:
        self.matrices *= factors[:, None, None]

    def update(self, move: Tensor, change: Tensor, curvature: Tensor) -> None:
        """H ← (I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ, where the curvature sᵀy = 1/ρ is positive."""
        rho = torch.where(curvature > 0, 1 / curvature, 0.0)[:, None]
        image = rho * self.times(change)
        half = (rho * (1 + (change * image).sum(1, keepdim=True)) / 2 * move - image).nan_to_num(0.0, 0.0, 0.0)
        self.matrices.baddbmm_(torch.stack([move, half], 2), torch.stack([half, move], 1))


class LBFGS:
    """L-BFGS about the covariance of a mixture's first component: linear in the dimension, and for autograd only."""

    def __init__(self, guess: Mixture, count: int) -> None:
        self.guess, self.factors = guess, guess.means.new_ones(count)
        self.steps: list[tuple[Tensor, ...]] = []  # s, y and ρ, oldest first

    def times(self, gradient: Tensor) -> Tensor:
        shares = []
        for move, change, rho in reversed(self.steps):
            shares.append(rho * vecdot(move, gradient))
            gradient = gradient.addcmul(shares[-1][:, None], change, value=-1)
        direction = self.factors[:, None] * self._spread(gradient)
        for move, change, rho in self.steps:
            direction = direction.addcmul((shares.pop() - rho * vecdot(change, direction))[:, None], move)
        return direction

    def promise(self, gradient: Tensor, direction: Tensor) -> Tensor:
        """The same, by the guess as well: in a funnel's neck a short memory sees only walls, and expects nothing."""
        return vecdot(gradient, direction).maximum(1e-3 * vecdot(gradient, self._spread(gradient)))

    def sds(self) -> Tensor | None:
        return None

    def keep(self, rows: Tensor) -> None:
        self.factors = self.factors.index_select(0, rows)
        self.steps = [tuple(field.index_select(0, rows) for field in step) for step in self.steps]

    def rescale(self, factors: Tensor) -> None:
        self.factors = self.factors * factors

    def update(self, move: Tensor, change: Tensor, curvature: Tensor) -> None:
        factors = curvature / vecdot(change, self._spread(change))
        useful = (curvature > 0) & (factors > 0) & (factors < torch.inf) & (1 / curvature < torch.inf)
        self.factors = factors.where(useful, self.factors)
        step = move.where(useful[:, None], 0.0), change.where(useful[:, None], 0.0), (1 / curvature).where(useful, 0.0)
        self.steps = [*self.steps[1 - MEMORY :], step]

    def _spread(self, vectors: Tensor) -> Tensor:
        return self.guess.spread(torch.zeros_like(vectors[:, 0], dtype=torch.long), vectors)


InverseHessian = BFGS | LBFGS
