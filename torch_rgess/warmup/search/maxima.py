"""The distinct local maxima that a search knows, and what it has seen of each."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...mixtures.mixture import Mixture, concatenate
from ...support.chunks import map_chunks
from ...support.sums import sum_by
from ...support.trees import portable
from ...symmetry.fundamental_domain import FundamentalDomain
from ...symmetry.images import into_domain

HEAVY = 1e-3  # of the mass
HOPELESS = 1e-12  # a share of the mass that no error of a Gaussian fit would make matter
# Up to a ridge's next Gaussian: the squared distance, and the most gain in height.
BESIDE, RISE = 3.8, 1.5
NOT_YET = 2**30
COLUMNS = ("log_p", "level", "traced", "ridge", "arrivals", "found_in", "scans")


@portable
@dataclass(frozen=True)
class Maxima:
    mixture: Mixture  # a Gaussian for each; the weights mean nothing
    log_p: Tensor  # [K] at the means
    level: Tensor  # [K] a true maximum, as opposed to a place on a slope or a ridge where an optimisation gave up
    traced: Tensor  # [K] no maximum, but a piece of a ridge through one
    ridge: Tensor  # [K] numbered from 0. Gaussians that were reached from one maximum share a number, and its finds
    arrivals: Tensor  # [K] the optimisations that converged here without having been sent here
    found_in: Tensor  # [K] the round that first found its ridge, counted from 1; 0 until the round ends
    scans: Tensor  # [K] how often lines through it have been swept
    period: Tensor | None  # see Space.period
    domain: FundamentalDomain | None  # the maxima lie in it, and stand for their copies too
    cut_off: float = -math.inf  # the log mass of the heaviest Gaussian from which a ridge had no room to go on

    def __len__(self) -> int:
        return len(self.log_p)

    @property
    def log_volume(self) -> Tensor:
        log_sds = self.mixture.factors.diagonal(dim1=1, dim2=2).log()
        return log_sds.sum(1) + self.mixture.dim / 2 * math.log(2 * math.pi)

    @property
    def log_mass(self) -> Tensor:
        """The log mass of each maximum, if it were its Gaussian."""
        return self.log_p + self.log_volume

    @property
    def shares(self) -> Tensor:
        return self.log_mass.softmax(0)

    @property
    def unfinished(self) -> bool:
        """Whether a ridge had no room to go on, and can still matter beside what has been found since."""
        return self.cut_off > float(self.log_mass.logsumexp(0)) + math.log(HOPELESS)

    @property
    def superseded(self) -> Tensor:
        """``[K]``: the pieces of ridges that far better maxima have left without mass. They give up their room."""
        return self.traced & (sum_by(self.ridge, self.shares, len(self))[self.ridge] < HOPELESS)

    @property
    def finds(self) -> Tensor:
        """The arrivals anywhere on each one's ridge."""
        return sum_by(self.ridge, self.arrivals, len(self))[self.ridge]

    @property
    def is_finite(self) -> Tensor:
        return self.mixture.whiteners.isfinite().flatten(1).all(1) & self.log_mass.isfinite()

    @property
    def volume_range(self) -> float:
        """The log of the ratio between the widest and the narrowest maximum that hold mass."""
        volumes = self.log_volume[self.level & (self.shares > HEAVY)]
        return float(volumes.max() - volumes.min()) if len(volumes) else 0.0

    def distances(self, x: Tensor) -> Tensor:
        """``[K, n]`` squared Mahalanobis distances, the short way round each angle."""
        x = x if self.domain is None else self.domain.into_domain(x)
        if self.period is None:
            return self.mixture.distances(x)
        return distances_around(x, self.mixture.means, self.mixture.whiteners.mT, self.period, self.mixture.chunk_rows)

    def heights(self, x: Tensor) -> Tensor:
        """``[K, n]``: the log-density that each maximum predicts at each point."""
        return self.log_p[:, None] - self.distances(x) / 2

    def owners(self, x: Tensor, log_p: Tensor) -> Tensor:
        """``[n]``: the maximum that explains each point, by its place and its height, or -1."""
        distances = self.distances(x)
        surprise = (self.log_p[:, None] - distances / 2 - log_p).abs()
        # Half a unit of slack at the maximum, more further out where a Gaussian is a worse guide, and none beyond the
        # bulk of its mass. Nearness alone will not do for a point that is higher: a spike may stand on a wide maximum.
        on_slope = (surprise < 0.5 + 0.15 * distances) & (distances < 2 * x.shape[1] + 6)
        near = (distances < 1) & (log_p < self.log_p[:, None] + 0.5)
        near |= self.traced[:, None] & self._beside(distances, log_p)
        return _nearest(distances, (on_slope | near) & log_p.isfinite())

    def beside(self, x: Tensor, log_p: Tensor) -> Tensor:
        """``[K, n]``: whether each Gaussian covers each point of a ridge."""
        return self._beside(self.distances(x), log_p)

    def on_ridge(self, x: Tensor, log_p: Tensor, parents: Tensor) -> Tensor:
        """``[n]``: the nearest Gaussian that covers each point of a ridge, other than its parent; or -1."""
        distances = self.distances(x).scatter(0, parents[None], torch.inf)
        return _nearest(distances, self._beside(distances, log_p))

    def _beside(self, distances: Tensor, log_p: Tensor) -> Tensor:
        return (distances < BESIDE) & (log_p < self.log_p[:, None] + RISE)

    def holds(self, x: Tensor, log_p: Tensor) -> Tensor:
        """``[n]``: whether each point is near the top of a true maximum, and at the height that it predicts."""
        distances = self.distances(x)
        surprise = (self.log_p[:, None] - distances / 2 - log_p).abs()
        return (self.level[:, None] & (distances < 2 + x.shape[1] / 4) & (surprise < 0.1 + 0.05 * distances)).any(0)

    def unresolved(self, dtype: torch.dtype) -> Tensor:
        """``[K]``: maxima that are only some rounding steps wide, with the other coordinates held.

        At the tip of a hierarchical model's funnel, rounding makes an effect equal its mean exactly. The density then
        grows without limit over a set that does not shrink, and this artefact would outweigh the whole posterior.
        """
        steps = torch.finfo(dtype).eps * self.mixture.means.abs() * self.mixture.whiteners.norm(dim=1)
        return (steps > 1 / 32).any(1)

    def ridges_among(self, which: Tensor) -> Tensor:
        """The number of ridges that have a row in this mask. A lone maximum is a ridge of its own."""
        return sum_by(self.ridge, which.long(), len(self)).count_nonzero()

    def established(self, owner: Tensor) -> Tensor:
        """Whether each of ``owners``' answers is a maximum that was found again, and is worth a closer look."""
        return (owner >= 0) & (self.shares[owner] > HEAVY) & (self.finds[owner] >= 2)

    def cut_off_at(self, rows: Tensor) -> "Maxima":
        """Note that ridges go on from these rows, with no room to follow them."""
        return replace(self, cut_off=max([self.cut_off, *self.log_mass[rows].tolist()]))

    def joined(self, first: Tensor, second: Tensor) -> "Maxima":
        """Make one ridge of those of each two rows."""
        ridge = self.ridge
        for _ in range(len(first)):  # each pass joins at least two
            low, high = torch.stack([ridge[first], ridge[second]]).aminmax(dim=0)
            if low.equal(high):
                break
            ridge = torch.arange(len(self), device=ridge.device).scatter_reduce(0, high, low, "amin")[ridge]
        rounds = self.found_in.masked_fill(self.found_in == 0, NOT_YET)
        rounds = rounds.scatter_reduce(0, ridge, rounds, "amin", include_self=False)[ridge]
        return replace(self, ridge=ridge, found_in=rounds.masked_fill(rounds == NOT_YET, 0))

    def within(self, domain: FundamentalDomain) -> "Maxima":
        """Move the maxima into ``domain``. Of those that turn out to be one, the first gets the finds of all."""
        maxima = replace(self, mixture=into_domain(self.mixture, domain), domain=domain)
        if self.domain is not None and self.domain.order == domain.order:
            return maxima
        close = maxima.distances(maxima.mixture.means) < 1
        first = (close & close.T).fill_diagonal_(True).byte().argmax(0)
        maxima = maxima.joined(first, torch.arange(len(first), device=first.device))
        return replace(maxima, arrivals=sum_by(first, self.arrivals, len(self))).select(first.unique())

    def select(self, which: Tensor) -> "Maxima":
        which = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        columns: dict[str, Any] = {name: getattr(self, name)[which] for name in COLUMNS}
        columns["ridge"] = columns["ridge"].unique(return_inverse=True)[1]
        return replace(self, mixture=self.mixture.select(which), **columns)

    def followed_by(self, other: "Maxima") -> "Maxima":
        mixture = concatenate([self.mixture, other.mixture], [len(self), len(other)])
        other = replace(other, ridge=other.ridge + len(self))
        columns: dict[str, Any] = {name: torch.cat([getattr(self, name), getattr(other, name)]) for name in COLUMNS}
        return replace(self, mixture=mixture, **columns)


def _nearest(distances: Tensor, allowed: Tensor) -> Tensor:
    nearest = distances.masked_fill(~allowed, torch.inf).min(0)
    return nearest.indices.where(nearest.values.isfinite(), -1)


def distances_around(x: Tensor, centres: Tensor, whiteners: Tensor, period: Tensor | None, rows: int) -> Tensor:
    """``[K, n]`` squared lengths of the shortest offsets from each centre, times its whitener on the right."""
    return map_chunks(
        lambda some: (shortest(some - centres[:, None], period) @ whiteners).square().sum(2), x, rows=rows, axis=1
    )


def shortest(offsets: Tensor, period: Tensor | None) -> Tensor:
    """``[..., dim]`` offsets, less any whole turns."""
    return offsets if period is None else offsets - (offsets / period).round() * period.nan_to_num(posinf=0.0)
