"""The E step that all fitters share: sufficient statistics, summed over chunks of rows and over ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.chunks import chunks
from ..support.graphs.arguments import Graphable
from ..support.graphs.cache import EAGER, Graphs
from ..support.logs import relative_exp
from ..support.ranks import ALONE, Group
from .mixture import Mixture


@dataclass(frozen=True)
class Fit(Graphable):
    """The settings of one fit."""

    group: Group = ALONE  # the ranks whose points are fitted together
    iterations: int = 100
    tolerance: float = 1e-3  # stop when the mean log-likelihood gains less
    weights: Tensor | None = None  # [n] importance weights
    shrink: bool = False  # EM: lean on the starting mixture where the points say little
    max_df: float = 1000.0  # EM: a t with more is a Gaussian for every purpose
    step: int = 0  # SA: how many updates came before, which sets the rate
    graphs: Graphs = EAGER  # EM


Fitter = Callable[[Tensor, Mixture, Fit], Mixture]
"""``([n, dim] points, starting mixture, settings) -> mixture``."""


class Moments(NamedTuple):
    """Sums over points, with r the responsibility, z = L⁻¹(x - μ), and u = (ν + d)/(ν + |z|²), or 1 for a Gaussian.

    Whitened sums are as well conditioned for a mode of width 1e-6 at 1e3 as for a standard normal.
    """

    mass: Tensor  # [K] Σ r
    squared_mass: Tensor  # [K] Σ r · weight, for the effective count
    pull: Tensor  # [K] Σ r u
    first: Tensor  # [K, d] Σ r u z
    second: Tensor  # [K, d, d] Σ r u z zᵀ
    log_tail: Tensor  # [K] Σ r log(1 + |z|²/ν)
    log_likelihood: Tensor  # [] Σ log q


def moments(points: Tensor, mixture: Mixture, fit: Fit) -> Moments:
    weights = points.new_ones(len(points)) if fit.weights is None else fit.weights
    totals: list[Tensor] = []
    for rows, weight in chunks(points, weights, rows=mixture.chunk_rows):
        sums = _chunk(rows, weight, mixture)
        totals = [total + part for total, part in zip(totals, sums, strict=True)] if totals else list(sums)
    return Moments(*fit.group.sum(*totals))


def _chunk(rows: Tensor, weight: Tensor, mixture: Mixture) -> Moments:
    z = mixture.whiten(rows)
    distances = z.square().sum(1)
    joint = mixture.log_weights + mixture.log_components(distances)
    top = joint.amax(0)
    shares = relative_exp(joint - top)
    total = shares.sum(0)
    r = pull = shares * (weight / total)
    log_tail = torch.zeros_like(mixture.weights)
    if mixture.df is not None:
        df = mixture.df[:, None]
        stretch = 1 + distances / df
        pull, log_tail = r * (1 + mixture.dim / df) / stretch, (r * stretch.log()).sum(1)
    pulled = z * pull[:, None]
    return Moments(
        r.sum(1), r @ weight, pull.sum(1), pulled.sum(2), pulled @ z.mT, log_tail, weight @ (top + total.log())
    )
