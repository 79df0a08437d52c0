"""What a kernel supplies. The bracket, the masks and the jump are shared, in ``tick``."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Generator, Tensor

from ..mixtures.mixture import Mixture
from ..support.graphs.arguments import Graphable
from ..support.randomness import gamma, normal


class Points(NamedTuple):
    """Positions, with what the kernel knows about each."""

    x: Tensor  # [n, dim]
    log_p: Tensor  # [n] log π(x)
    log_r: Tensor  # [n] the log of the residual that the kernel tests
    region: Tensor  # [n] the component that serves as pseudo-prior
    distance: Tensor  # [n] squared Mahalanobis distance to that component


class Kernel(Graphable):
    """A move on the ellipse  centre + (x - centre) cos θ + auxiliary sin θ.

    A slice kernel shrinks a bracket on θ. A Metropolis kernel is the case of one try, at a quarter turn.
    """

    slices = True
    jumps = False
    # A bracket halves about every 1.4 shrinks, so after 100 it is below the resolution of float64.
    max_tries = 100
    # Whether a capped chain ends by proposing its own point. A kernel whose region is random needs that: a region
    # drawn afresh only after a success would favour the regions in which moves fail.
    relocates = False

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture

    def locate(self, x: Tensor, log_p: Tensor, generator: Generator | None) -> Points:
        raise NotImplementedError

    def offer(self, log_prob: Callable[[Tensor], Tensor], count: int, generator: Generator) -> Points:
        """Independent draws from q, for a kernel that jumps."""
        raise NotImplementedError

    def centre(self, points: Points) -> Tensor:
        return self.mixture.means.index_select(0, points.region)

    def scales(self, points: Points, generator: Generator | None) -> Tensor | None:
        """Draw a Student-t's scale s ~ InverseGamma((ν + d)/2, (ν + distance)/2), given which it is N(μ, sΣ)."""
        if self.mixture.df is None:
            return None
        df = self.mixture.df.index_select(0, points.region)
        return (df + points.distance) / (2 * gamma((df + self.mixture.dim) / 2, generator))

    def auxiliary(self, points: Points, generator: Generator | None) -> Tensor:
        """Draw the ellipse's second axis: v - μ, for v ~ N(μ, sΣ)."""
        noise = normal(points.x.shape, points.x, generator)
        if (scale := self.scales(points, generator)) is not None:
            noise = noise * scale.sqrt()[:, None]
        return self.mixture.colour(points.region, noise)

    def log_ratio(self, current: Points, proposal: Points) -> Tensor:
        """The log acceptance ratio: the proposal is accepted if this exceeds log u."""
        return proposal.log_r - current.log_r
