"""A mixture of Gaussians or Student-t's, evaluated for all components and rows at once."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..support import devices
from ..support.chunks import map_chunks
from ..support.graphs.arguments import Graphable
from ..support.logs import log_total, relative_exp
from ..support.randomness import categorical, gamma, normal, uniform
from ..support.sums import running_sum
from ..support.trees import portable
from .linalg import identity, outer, safe_cholesky
from .tuning import Tuning

# The most elements in a [components, dim, rows] intermediate: 4 MB stays in a CPU's cache; a GPU wants large launches.
CPU_CHUNK, GPU_CHUNK = 2**19, 2**25
FEW = 24  # components


@portable
class Mixture(Graphable):
    """q(x) = Σ wₘ fₘ(x), on the sampler's unconstrained coordinates.

    Args:
        weights: ``[K]``, non-negative and summing to one.
        means: ``[K, dim]``.
        covariances: ``[K, dim, dim]``; for a Student-t, its scale matrices.
        df: ``None`` for Gaussians; otherwise the degrees of freedom, one number or ``[K]``.
    """

    df: Tensor | None
    tuning = Tuning()  # of a run's own mixture, for the run that is given it

    def __init__(self, weights: Any, means: Any, covariances: Any, df: Any = None) -> None:
        device = means.device if isinstance(means, Tensor) else torch.device("cpu")
        weights, means, covariances, df = (
            None if value is None else _as_tensor(name, value, device)
            for name, value in dict(weights=weights, means=means, covariances=covariances, df=df).items()  # noqa: C408
        )
        factors = _check(weights, means, covariances, df)
        self._set(weights / weights.sum(), means, factors, None if df is None else df.expand(len(weights)))

    @classmethod
    def from_fields(cls, weights: Tensor, means: Tensor, factors: Tensor, df: Tensor | None = None) -> Self:
        """Build a mixture from Cholesky factors, with no checks and no host read."""
        mixture = cls.__new__(cls)
        mixture._set(weights, means, factors, df)
        return mixture

    def to_fields(self) -> dict[str, Any]:
        return {"weights": self.weights, "means": self.means, "factors": self.factors, "df": self.df}

    def _set(self, weights: Tensor, means: Tensor, factors: Tensor, df: Tensor | None) -> None:
        # One memory layout, whatever the origin: a resumed run must round as the unbroken one does.
        self.weights, self.means, self.factors = weights.contiguous(), means.contiguous(), factors.contiguous()
        self.df = None if df is None else df.contiguous()
        self.dim = means.shape[1]
        self.whiteners = torch.linalg.solve_triangular(self.factors, identity(means), upper=False).contiguous()
        self.log_weights = self.weights.log()[:, None]
        self._shifts = -(self.whiteners @ self.means[..., None]).flatten(0, 1)
        log_scale = self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        if df is None:
            log_peak = -log_scale - self.dim / 2 * math.log(2 * math.pi)
        else:
            ratio = ((df + self.dim) / 2).lgamma() - (df / 2).lgamma()
            log_peak = ratio - log_scale - self.dim / 2 * (df * math.pi).log()
        self._log_peaks = log_peak[:, None]
        budget = GPU_CHUNK if devices.is_accelerator(means.device) else CPU_CHUNK
        self.chunk_rows = max(budget // means.numel(), 64)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Mixture({len(self)} {'Gaussian' if self.df is None else 'Student-t'} components, dim={self.dim})"

    @property
    def covariances(self) -> Tensor:
        return self.factors @ self.factors.mT

    def dense(self) -> "Mixture":
        """The same mixture with full covariances, as EM needs."""
        return self

    def leading(self, count: int) -> Tensor:
        """The Cholesky factors for the first ``count`` coordinates."""
        return self.factors[:, :count, :count]

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density at ``[..., dim]`` points."""
        flat = x.reshape(-1, self.dim).to(self.means)
        return map_chunks(lambda rows: log_total(self.log_joint(rows)), flat, rows=self.chunk_rows).view(x.shape[:-1])

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        """``[count, dim]`` independent draws."""
        return self.draw(self.pick(count, generator), generator)[0]

    def pick(self, count: int, generator: Generator | None) -> Tensor:
        """``[count]`` components, by weight."""
        u = uniform((count,), self.means, generator)
        return torch.searchsorted(running_sum(self.weights)[:-1], u, right=True)

    def draw(self, component: Tensor, generator: Generator | None) -> tuple[Tensor, Tensor]:
        """A draw from each of ``[n]`` components, ``[n, dim]``, and its squared Mahalanobis distance, ``[n]``."""
        noise = normal((len(component), self.dim), self.means, generator)
        if self.df is not None:
            half = self.df.index_select(0, component) / 2
            noise = noise * (half / gamma(half, generator)).sqrt()[:, None]
        return self.means.index_select(0, component) + self.colour(component, noise), noise.square().sum(1)

    def whiten(self, x: Tensor) -> Tensor:
        """Lₘ⁻¹(x - μₘ) for every m, by one matrix product: ``[n, dim] -> [K, dim, n]``."""
        return torch.addmm(self._shifts, self.whiteners.flatten(0, 1), x.T).view(len(self), self.dim, len(x))

    def colour(self, component: Tensor, noise: Tensor) -> Tensor:
        """Lₘ · noise with each row's own m. With few components, all K products cost less than a copy of a matrix."""
        if len(self) == 1:
            return noise @ self.factors[0].T
        if len(self) > FEW:
            step = max(self.chunk_rows * len(self) // self.dim, 16)
            return map_chunks(self._by_own_factor, component, noise, rows=step)
        return map_chunks(self._by_every_factor, component, noise, rows=self.chunk_rows)

    def _by_own_factor(self, component: Tensor, noise: Tensor) -> Tensor:
        return (self.factors.index_select(0, component) * noise[:, None]).sum(2)

    def _by_every_factor(self, component: Tensor, noise: Tensor) -> Tensor:
        products = (noise @ self.factors.flatten(0, 1).T).view(-1, self.dim)
        return products.index_select(0, torch.arange(len(noise), device=noise.device) * len(self) + component)

    def spread(self, component: Tensor, vectors: Tensor) -> Tensor:
        """Σₘ · vectors, ``[n, dim]``, with each row's own m."""
        rows = torch.arange(len(component), device=component.device)
        return self.colour(component, (vectors @ self.factors)[component, rows])

    def pulls(self, x: Tensor) -> Tensor:
        """Σₘ⁻¹(x - μₘ) for every m: ``[n, dim] -> [K, n, dim]``."""
        return self.whiten(x).mT @ self.whiteners

    def distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances: ``[n, dim] -> [K, n]``."""
        return map_chunks(lambda rows: self.whiten(rows).square_().sum(1), x, rows=self.chunk_rows, axis=1)

    def log_components(self, distances: Tensor) -> Tensor:
        """log fₘ(x), from the ``[K, n]`` distances."""
        if self.df is None:
            return self._log_peaks - 0.5 * distances
        df = self.df[:, None]
        return torch.addcmul(self._log_peaks, (df + self.dim) / -2, (distances / df).log1p())

    def log_joint(self, x: Tensor) -> Tensor:
        """log wₘ fₘ(x): ``[n, dim] -> [K, n]``."""
        return self.log_weights + self.log_components(self.distances(x))

    def assign(self, x: Tensor) -> Tensor:
        """The most probable component of each row: ``[n, dim] -> [n]``."""
        return map_chunks(lambda rows: self.log_joint(rows).max(0).indices, x, rows=self.chunk_rows)

    def draw_region(self, x: Tensor, generator: Generator | None) -> tuple[Tensor, Tensor, Tensor]:
        """log q(x), a component drawn with probability wₘ fₘ(x) / q(x), and the distance to it; each ``[n]``."""
        distances = self.distances(x)
        joint = self.log_weights + self.log_components(distances)
        if len(self) == 1:
            return joint[0], torch.zeros(len(x), dtype=torch.long, device=x.device), distances[0]
        top = joint.amax(0)
        shares = relative_exp(joint - top)
        total = shares.sum(0)
        region = categorical(shares, uniform((len(x),), x, generator) * total)
        return top + total.log(), region, distances.gather(0, region[None])[0]

    def replace(self, **fields: Tensor | None) -> Self:
        return self.from_fields(**{**self.to_fields(), **fields})

    def tuned(self, tuning: Tuning) -> "Mixture":
        """A copy that carries ``tuning``. Any other change to a mixture drops it."""
        mixture = copy.copy(self)
        mixture.tuning = tuning
        return mixture

    def to(self, device: torch.device) -> Self:
        return self.replace(**{k: v.to(device, torch.float64) for k, v in self.to_fields().items() if v is not None})

    def reweighted(self, weights: Tensor) -> Self:
        mixture = copy.copy(self)  # nothing else that is derived depends on the weights
        vars(mixture).pop("tuning", None)
        mixture.weights = (weights / weights.sum()).contiguous()
        mixture.log_weights = mixture.weights.log()[:, None]
        return mixture

    def select(self, which: Tensor) -> Self:
        """The components that an index or a mask picks, with weights that sum to one again."""
        which = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        fields = {name: value[which] for name, value in self.to_fields().items() if value is not None}
        return self.from_fields(**{**fields, "weights": fields["weights"] / fields["weights"].sum()})

    def collapsed(self) -> "Mixture":
        """One component with the same mean and spread, and the heaviest tail."""
        mean = self.weights @ self.means
        spread = torch.einsum("k,kij->ij", self.weights, self.covariances + outer(self.means - mean))
        df = None if self.df is None else self.df.amin(0, keepdim=True)
        return Mixture.from_fields(self.weights.sum(0, keepdim=True), mean[None], safe_cholesky(spread[None]), df)


def concatenate(parts: Sequence[Mixture], shares: Sequence[float]) -> Mixture:
    """Σ sharesᵢ · partsᵢ, normalised; all of one family."""
    names = [name for name, value in parts[0].to_fields().items() if value is not None]
    fields = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    weights = torch.cat([share * part.weights for part, share in zip(parts, shares, strict=True)])
    return Mixture.from_fields(**{**fields, "weights": weights / weights.sum()})


def _as_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device=device).detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"Mixture {name} must be an array of numbers ({error}).") from None
    if not tensor.isfinite().all():
        raise InputError(f"Mixture {name} must be finite; found NaN or infinity.")
    return tensor


def _check(weights: Tensor, means: Tensor, covariances: Tensor, df: Tensor | None) -> Tensor:
    """The Cholesky factors of a valid mixture."""
    if weights.dim() != 1 or means.dim() != 2 or len(means) != len(weights) or means.numel() == 0:
        shapes = f"{list(weights.shape)} and {list(means.shape)}"
        raise InputError(f"Mixture needs weights of shape [K] and means of shape [K, dim]; got {shapes}.")
    expected = [*means.shape, means.shape[1]]
    if list(covariances.shape) != expected:
        raise InputError(f"Mixture covariances must have shape {expected}; got {list(covariances.shape)}.")
    if (weights < 0).any() or abs(float(weights.sum()) - 1) > 1e-3:
        raise InputError(f"Mixture weights must be non-negative and sum to 1; got {weights.tolist()}.")
    if df is not None and (df.shape not in [(), (1,), weights.shape] or (df <= 0).any()):
        raise InputError(f"Mixture df must be None, a positive number, or one for each component; got {df.tolist()}.")
    factors, failed = torch.linalg.cholesky_ex(covariances)
    scale = outer(covariances.diagonal(dim1=1, dim2=2).abs().sqrt())
    bad = (failed > 0) | ((covariances - covariances.mT).abs() > 1e-4 * scale).flatten(1).any(1)
    if bad.any():
        raise InputError(
            f"Mixture covariances must be symmetric and positive definite; number {int(bad.nonzero()[0])} is not. "
            "Symmetrise it, or add a small amount to its diagonal."
        )
    return factors
