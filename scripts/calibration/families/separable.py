"""The posterior of a regression that is linear in all but a few parameters, by importance sampling.

The amplitudes are integrated out under a normal prior, as in variable projection (Golub and Pereyra 1973). The other
parameters' box is cut into cells by branch and bound, and a density that is constant on each cell is the proposal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import backend
from .case import Reference

Basis = Callable[[SimpleNamespace], Callable]
"""A backend -> the function from ``[..., nonlinear]`` to ``[..., amplitudes, points]``."""

ROUNDS, SPLITS = 60, 1500  # in a round, that many cells are split for their bound, and as many for their estimate
RESOLVED = 1.0  # the movement of the residuals over a cell, in units of the noise, below which it is not split
NEGLIGIBLE = 1e-9  # of the evidence, in one cell
SLACK = 4.0  # times the curvature along the sides. At 2, a part of one order of three decays can be left out
DEFENSIVE = 0.2  # the share of the draws that follow the cells' bounds
DRAWS, WANTED_ESS, MOST_BATCHES = 250_000, 200_000, 8
CHUNK = 2048


class Projection(NamedTuple):
    residuals: Tensor  # [n, points + amplitudes]: at the best amplitudes, in units of the noise and of their prior
    root: Tensor  # [n, amplitudes, amplitudes + 1]: the triangular root of their precision, and it times their mean

    @property
    def log_volume(self) -> Tensor:
        return -self.root.diagonal(dim1=1, dim2=2).log().sum(1)


class Cells(NamedTuple):
    centres: Tensor  # [n, nonlinear]
    halves: Tensor  # [n, nonlinear] of their sides
    movement: Tensor  # [n, nonlinear] of the residuals, from the centre to the faces
    seen: Tensor  # [n] the log mass, from the density at the centre and the faces
    estimate: Tensor  # [n] at the most, if the residuals were linear
    bound: Tensor  # [n] the same, with room for their curvature


@dataclass(frozen=True)
class Regression:
    basis: Basis
    y: np.ndarray
    noise: float
    box: np.ndarray  # [nonlinear, 2]
    grid: list[int]  # the first cells along each side of the box
    sds: np.ndarray  # of a normal prior on the amplitudes
    reach: np.ndarray | None  # if given, their prior is flat within ±reach, and the normal one is only a proposal

    def build(self, xp: SimpleNamespace) -> Callable:
        columns, y, sds, count = self.basis(xp), xp.array(self.y), xp.array(self.sds), len(self.box)

        def log_prob(x: Any) -> Any:
            curve = (x[..., count:, None] * columns(x[..., :count])).sum(-2)
            squares = (((y - curve) / self.noise) ** 2).sum(-1)
            return (squares + ((x[..., count:] / sds) ** 2).sum(-1) if self.reach is None else squares) / -2

        return log_prob

    def reference(self, rng: np.random.Generator) -> Reference:
        cells, points, logs = self._refined(), [], []
        chances = torch.lerp(cells.seen.softmax(0), cells.estimate.softmax(0), DEFENSIVE)
        chances = torch.lerp(chances, cells.bound.softmax(0), DEFENSIVE / 4)
        log_proposal = chances.log() - (2 * cells.halves).log().sum(1)
        for _ in range(MOST_BATCHES):
            for chosen in torch.from_numpy(rng.choice(len(chances), DRAWS, p=chances.numpy())).split(CHUNK):
                x, log_weights = self._drawn(cells.centres[chosen], cells.halves[chosen], rng)
                points.append(x)
                logs.append(log_weights - log_proposal[chosen])
            weights = torch.cat(logs).softmax(0)
            if (concentration := float(weights.square().sum())) < 1 / WANTED_ESS:
                break
        log_evidence = float(torch.cat(logs).logsumexp(0)) - math.log(len(weights))
        error = math.sqrt(concentration - 1 / len(weights))
        return Reference(torch.cat(points).numpy(), log_evidence, weights.numpy(), error)

    def _drawn(self, centres: Tensor, halves: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """A point in each cell with its amplitudes, and the target's log-density over the amplitudes' own."""
        shape = centres + halves * torch.from_numpy(rng.uniform(-1, 1, centres.shape))
        fit, count = self._project(shape), len(self.sds)
        noise = torch.from_numpy(rng.normal(size=(len(shape), count, 1)))
        amplitudes = torch.linalg.solve_triangular(fit.root[..., :-1], fit.root[..., -1:] + noise, upper=True)[..., 0]
        log_weights = fit.log_volume - fit.residuals.square().sum(1) / 2 + count / 2 * math.log(2 * math.pi)
        if self.reach is not None:
            log_weights += (amplitudes / torch.from_numpy(self.sds)).square().sum(1) / 2
            log_weights[(amplitudes.abs() > torch.from_numpy(self.reach)).any(1)] = -torch.inf
        return torch.cat([shape, amplitudes], 1), log_weights.nan_to_num(-torch.inf, neginf=-torch.inf)

    def _project(self, shape: Tensor) -> Projection:
        """By modified Gram-Schmidt, since the normal equations would lose all digits where two columns meet."""
        xp, count, points = backend("torch", dtype=torch.float64), len(self.sds), len(self.y)
        rows, root = (
            shape.new_zeros(count + 1, len(shape), points + count),
            shape.new_zeros(count, count + 1, len(shape)),
        )
        rows[:count, :, :points] = self.basis(xp)(shape).transpose(0, 1) / self.noise
        rows[:count, :, points:] = xp.array(np.diag(1 / self.sds))[:, None]
        rows[count, :, :points] = xp.array(self.y / self.noise)
        for column in range(count):
            unit = rows[column] / rows[column].norm(dim=1, keepdim=True)
            root[column, column:] = torch.linalg.vecdot(rows[column:], unit)
            rows[column + 1 :].addcmul_(root[column, column + 1 :, :, None], unit, value=-1)
        return Projection(rows[count], root.permute(2, 0, 1))

    def _refined(self) -> Cells:
        low, high = torch.from_numpy(self.box.astype(float)).T
        half = (high - low) / torch.tensor(self.grid) / 2
        places = torch.cartesian_prod(*map(torch.arange, self.grid)).view(-1, len(low))
        cells = self._measured(low + half * (2 * places + 1), half.expand(len(places), -1))
        for _ in range(ROUNDS):
            least = cells.seen.logsumexp(0) + math.log(NEGLIGIBLE)
            rows = ((cells.movement.norm(dim=1) > RESOLVED) & (cells.bound > least)).nonzero()[:, 0]
            if not len(rows):
                break
            split = torch.zeros(len(cells.seen), dtype=torch.bool)
            for mass in (cells.bound, cells.estimate):
                split[rows[mass[rows].topk(min(SPLITS, len(rows))).indices]] = True
            parts = self._measured(*_halved(cells.centres[split], cells.halves[split], cells.movement[split]))
            cells = Cells(*(torch.cat([old[~split], new]) for old, new in zip(cells, parts, strict=True)))
        return cells

    def _measured(self, centres: Tensor, halves: Tensor) -> Cells:
        pieces = zip(centres.split(CHUNK // 4), halves.split(CHUNK // 4), strict=True)
        return Cells(*map(torch.cat, zip(*(self._measure(*piece) for piece in pieces), strict=True)))

    def _measure(self, centres: Tensor, halves: Tensor) -> Cells:
        count, sides = centres.shape
        steps = 0.999 * halves.diag_embed()
        fit = self._project((centres[:, None] + torch.cat([0 * steps[:, :1], steps, -steps], 1)).flatten(0, 1))
        residuals = fit.residuals.nan_to_num(1e6, 1e6, 1e6).view(count, 2 * sides + 1, -1)
        log_volumes = fit.log_volume.nan_to_num(-1e6, -1e6, -1e6).view(count, -1)
        centre, up, down = residuals.split([1, sides, sides], 1)
        slopes, curvature = (up - down) / 2, ((up + down) / 2 - centre).norm(dim=2)
        # The least residual of the linear model within the cell, by coordinate descent.
        least, place = centre[:, 0].clone(), torch.zeros_like(centres)
        for side in [*range(sides)] * 3:
            slope = slopes[:, side]
            best = (place[:, side] - (least * slope).sum(1) / (slope.square().sum(1) + 1e-300)).clamp(-1, 1)
            least += (best - place[:, side])[:, None] * slope
            place[:, side] = best
        squares, size = residuals.square().sum(2), (2 * halves).log().sum(1)
        # No fit is much better than the noise, whatever the linear model says.
        lowest = squares.amin(1).clamp_max(len(self.y) / 2)
        estimate, bound = (
            size + log_volumes.amax(1) - (least.norm(dim=1) - slack).clamp_min(0).square().maximum(lowest) / 2
            for slack in (0.0, SLACK * curvature.sum(1))
        )
        seen = size + (log_volumes - squares / 2).logsumexp(1) - math.log(2 * sides + 1)
        change = (log_volumes[:, 1:] - log_volumes[:, :1]).abs().view(count, 2, sides).amax(1)
        return Cells(
            centres, halves, slopes.norm(dim=2) + curvature + change, seen, estimate.maximum(seen), bound.maximum(seen)
        )


def _halved(centres: Tensor, halves: Tensor, movement: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell cut in two along every side on which the residuals move at least half as far as on any."""
    cut = movement >= movement.amax(1, keepdim=True) / 2
    for side in range(centres.shape[1]):
        rows = cut[:, side]
        step = torch.zeros_like(halves)
        step[rows, side] = halves[rows, side] / 2
        centres, halves = torch.cat([centres - step, (centres + step)[rows]]), halves - step
        halves, cut = torch.cat([halves, halves[rows]]), torch.cat([cut, cut[rows]])
    return centres, halves
