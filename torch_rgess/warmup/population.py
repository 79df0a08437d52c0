"""The chains, their mixture and their move: what warm-up's steps hand to each other, and the last to sampling."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..findings import Finding, Kind
from ..mixtures.mixture import Mixture
from ..mixtures.transport import pushed_forward
from ..mixtures.tuning import HMCSettings, JumpBatches, Tuning
from ..support.trees import portable
from ..symmetry.copies import MAX_LISTED
from ..symmetry.images import everywhere
from ..targets.coordinates import Coordinates
from ..targets.fingerprint import Fingerprint

Metrics = dict[str, float]
"""What a step measured, for the history and for observers."""


@portable
@dataclass(frozen=True)
class Population:
    x: Tensor  # [chains, dim]
    log_p: Tensor  # [chains]
    coordinates: Coordinates
    mixture: Mixture | None = None
    hmc: HMCSettings | None = None  # None: the slice step
    batches: JumpBatches | None = None  # None: one jump for each slice step
    autocorrelation: float = 1.0  # of the chains from one draw to the next, in warm-up's last round
    adapted_draws: int = 0  # made by each chain under Algorithm 4, which times its refits by them
    search: dict[str, float] = field(default_factory=dict)  # how much was searched, for the diagnostics
    uncovered: float = 0.0  # the share of the mass last measured where the mixture is far too thin
    findings: list[Finding] = field(default_factory=list)

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.x, self.log_p, self.coordinates)

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.coordinates.centring, self.hmc, self.batches, transform=self.coordinates.transform)

    @property
    def tuned_mixture(self) -> Mixture | None:
        """The mixture as the user gets it. It covers every copy of a symmetry, if that takes few components."""
        domain, transform = self.coordinates.domain, self.coordinates.transform
        if self.mixture is not None and transform:
            return pushed_forward(self.mixture, transform).tuned(replace(self.tuning, transformed=self.mixture))
        if self.mixture is None or domain is None:
            return self.mixture and self.mixture.tuned(self.tuning)
        if len(self.mixture) * domain.order <= MAX_LISTED and self.hmc is None and self.coordinates.branch_cuts is None:
            return everywhere(self.mixture, domain).tuned(self.tuning)
        return self.mixture.tuned(replace(self.tuning, domain=domain))

    def noting(self, *findings: Finding) -> "Population":
        """Add the warnings of kinds that it does not have yet."""
        kinds = {each.kind for each in self.findings}
        return replace(self, findings=[*self.findings, *(each for each in findings if each.kind not in kinds)])

    def without(self, *kinds: Kind) -> "Population":
        """Withdraw the warnings of these kinds."""
        names = {kind.name for kind in kinds}
        return replace(self, findings=[each for each in self.findings if each.kind not in names])
