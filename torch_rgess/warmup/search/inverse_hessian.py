"""What each of a batch of optimisations has learned of the inverse Hessian H. It changes in place.

Each kind has a frame of its own, in which it takes and gives gradients and moves.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...mixtures.mixture import Mixture
from ...support.graphs.arguments import Graphable
from ...targets.density import Density
from .differences import value_and_slopes

MEMORY = 8  # steps
MOST_GROWTH = 10.0  # of the axes in one step


class BFGS(Graphable):
    """BFGS in product form, H = Z Zᵀ (Brodlie, Gourlay and Greenstadt 1973). Its frame is the columns of Z.

    ``[n, dim, dim]`` axes are the first guess at the sds.
    """

    def __init__(self, axes: Tensor) -> None:
        self.axes = axes.clone(memory_format=torch.contiguous_format)

    def evaluate(
        self, density: Density, x: Tensor, central: bool, least: Tensor | float = -torch.inf
    ) -> tuple[Tensor, Tensor]:
        return value_and_slopes(density, x, self.axes, central, least)

    def times(self, gradient: Tensor) -> Tensor:
        return gradient

    def in_coordinates(self, move: Tensor) -> Tensor:
        return (self.axes @ move[..., None])[..., 0]

    def promise(self, gradient: Tensor, direction: Tensor) -> Tensor:
        """About how much log-density each optimisation has left to gain."""
        return vecdot(gradient, direction)

    def log_volume(self) -> Tensor:
        return torch.linalg.slogdet(self.axes).logabsdet

    def keep(self, rows: Tensor) -> None:
        self.axes = self.axes.index_select(0, rows)

    def rescale(self, factors: Tensor, gradient: Tensor) -> Tensor:
        """Multiply H. Returns the gradient in the new frame."""
        self.axes *= factors.sqrt()[:, None, None]
        return factors.sqrt()[:, None] * gradient

    def update(self, move: Tensor, change: Tensor, curvature: Tensor, gradient: Tensor) -> Tensor:
        """H ← τ (I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ, where sᵀy = 1/ρ > 0. Returns the gradient in the new frame.

        BFGS soon corrects an H that is too large, but hardly one that is too small, as it is all the way down from a
        steep start. So τ scales it up, and never down (Al-Baali 1998).
        """
        length, rho = move.norm(dim=1, keepdim=True), 1 / curvature[:, None]
        growth = (length / change.norm(dim=1, keepdim=True)).sqrt().clamp(1, MOST_GROWTH)
        row = rho.sqrt() / length * move - growth * rho * change
        useful = row.sum(1, keepdim=True).isfinite()
        growth, row = growth.where(useful, 1.0), row.where(useful, 0.0)
        column = self.axes @ move[..., None]
        self.axes.mul_(growth[..., None]).addcmul_(column, row[:, None])
        return growth * gradient + row * vecdot(move, gradient)[:, None]


class LBFGS:
    """L-BFGS about the covariance of a mixture's first component: linear in the dimension, and for autograd only."""

    def __init__(self, guess: Mixture, count: int) -> None:
        self.guess, self.factors = guess, guess.means.new_ones(count)
        self.steps: list[tuple[Tensor, ...]] = []  # s, y and ρ, oldest first

    def evaluate(
        self, density: Density, x: Tensor, central: bool, least: Tensor | float = -torch.inf
    ) -> tuple[Tensor, Tensor]:
        return density.with_gradient(x)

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

    def in_coordinates(self, move: Tensor) -> Tensor:
        return move

    def log_volume(self) -> Tensor:
        """So few steps say nothing of it."""
        return torch.zeros_like(self.factors)

    def keep(self, rows: Tensor) -> None:
        self.factors = self.factors.index_select(0, rows)
        self.steps = [tuple(field.index_select(0, rows) for field in step) for step in self.steps]

    def rescale(self, factors: Tensor, gradient: Tensor) -> Tensor:
        self.factors = self.factors * factors
        return gradient

    def update(self, move: Tensor, change: Tensor, curvature: Tensor, gradient: Tensor) -> Tensor:
        factors = curvature / vecdot(change, self._spread(change))
        useful = (curvature > 0) & (factors > 0) & (factors < torch.inf) & (1 / curvature < torch.inf)
        self.factors = factors.where(useful, self.factors)
        step = move.where(useful[:, None], 0.0), change.where(useful[:, None], 0.0), (1 / curvature).where(useful, 0.0)
        self.steps = [*self.steps[1 - MEMORY :], step]
        return gradient

    def _spread(self, vectors: Tensor) -> Tensor:
        return self.guess.spread(torch.zeros_like(vectors[:, 0], dtype=torch.long), vectors)


InverseHessian = BFGS | LBFGS
