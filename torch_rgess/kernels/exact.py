"""The default kernel: a slice step under a randomly drawn region, then a jump."""

from collections.abc import Callable

from torch import Generator, Tensor

from ..mixtures.mixture import Mixture
from .base import Kernel, Points


class RegionalSlice(Kernel):
    """Elliptical slice sampling under a component of the mixture, drawn by its responsibility.

    With R = π/q, the pair (x, m) has density wₘ fₘ(x) R(x), so given m this is plain elliptical slice sampling.

    Each point draws its m when it is located; m is then a Gibbs draw by the time that the point is moved from. With one
    component and no jump, it is Algorithm 1 for a Gaussian and Nishihara et al.'s update for a t. ``tilt`` maps (x, log
    π) to the log-density to sample in π's place, for tempering.
    """

    def __init__(
        self,
        mixture: Mixture,
        jumps: bool = True,
        tilt: Callable[[Tensor, Tensor], Tensor] | None = None,
        max_tries: int = Kernel.max_tries,
    ) -> None:
        super().__init__(mixture)
        self.jumps, self.tilt, self.max_tries = jumps, tilt, max_tries
        self.relocates = tilt is None and len(mixture) > 1  # tempering only explores, and can save the evaluation

    def locate(self, x: Tensor, log_p: Tensor, generator: Generator | None) -> Points:
        log_q, region, distance = self.mixture.draw_region(x, generator)
        return Points(x, log_p, self._tilted(x, log_p) - log_q, region, distance)

    def offer(self, log_prob: Callable[[Tensor], Tensor], count: int, generator: Generator) -> Points:
        """Draw proposals from q. The component that a point came from is a draw of its region already."""
        region = self.mixture.pick(count, generator)
        x, distance = self.mixture.draw(region, generator)
        log_p = log_prob(x)
        return Points(x, log_p, self._tilted(x, log_p) - self.mixture.log_prob(x), region, distance)

    def _tilted(self, x: Tensor, log_p: Tensor) -> Tensor:
        return log_p if self.tilt is None else self.tilt(x, log_p)
