"""Algorithms 2 and 3 as the paper prints them. They do not leave the target invariant."""

from torch import Generator, Tensor

from .base import Kernel, Points


class Published(Kernel):
    """The paper's kernel as it is printed.

    Regions are Sₘ = {x : m = argmax fⱼ(x)}. From x in S_I to x' in S_J, the test is R_I(x') / R_J(x) > u.
    """

    def locate(self, x: Tensor, log_p: Tensor, generator: Generator | None) -> Points:
        distances = self.mixture.distances(x)
        log_f, region = self.mixture.log_components(distances).max(0)
        return Points(x, log_p, log_p - log_f, region, distances.gather(0, region[None])[0])

    def log_ratio(self, current: Points, proposal: Points) -> Tensor:
        forward = self._log_component(proposal.x, current.region)
        backward = self._log_component(current.x, proposal.region)
        return (proposal.log_p - current.log_p) + (backward - forward)

    def _log_component(self, x: Tensor, region: Tensor) -> Tensor:
        return self.mixture.log_components(self.mixture.distances(x)).gather(0, region[None])[0]
