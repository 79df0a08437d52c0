"""Another framework's model: a NumPy log-density on unconstrained values, with a map from those to named sites."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .black_box import BlackBoxTarget, NumpyTarget
from .bounds import Box
from .placing import CPU
from .sites import Columns, Site
from .support_check import within_limits

REACH = 10.0  # of a coordinate that stands for a constrained value, as in a Pyro model
Map = Callable[[np.ndarray], np.ndarray]
"""From one flat point to another."""


@dataclass(frozen=True)
class Description:
    """What a framework knows of its model. y is the flat vector that the log-density takes, and x the flat sites."""

    free: list[Site]  # of y
    bounds: list[tuple[float, float]]  # of y, which has none but for an angle
    transformed: list[bool]  # of y
    sites: list[Site]  # of x
    derived: list[Site]
    observed: list[Site]
    data: dict[str, np.ndarray]
    coords: dict[str, list[Any]]
    constrain: Map  # y to x
    unconstrain: Map
    derive: Callable[[np.ndarray], list[np.ndarray]]  # of x
    starts: Callable[[int, int], np.ndarray]  # so many y, from a seed
    no_evidence: str | None


class MappedModel:
    """What ``sample`` takes, as it takes a ``PyroTarget``."""

    def __init__(self, density: NumpyTarget, description: Description) -> None:
        self._density, self._description = density, description

    def bind_model(self, device: torch.device | None, dtype: torch.dtype | None) -> "MappedTarget":
        return MappedTarget(self._density, self._description, device or CPU, dtype or torch.float64)


class MappedTarget(BlackBoxTarget):
    checks_tails = True

    def __init__(self, source: NumpyTarget, model: Description, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(source, Box(model.bounds, None, len(model.bounds), device, torch.float64), torch.float64, None)
        self.model, self.draw_dtype, self.no_evidence, self.invertible = model, dtype, model.no_evidence, False
        reach = self.box.reach.where(~self.box.angle.new_tensor(model.transformed), self.box.reach.clamp_max(REACH))
        self.space = replace(self.space, sites=model.free, reach=reach)
        # A constraint may leave an element no choice, as on the diagonal of a correlation matrix.
        ends = self.constrain(torch.from_numpy(np.random.default_rng(0).normal(size=(4, self.dim))).to(reach))
        fixed = ends.amax(0) - ends.amin(0) <= 1e-14 * ends.abs().amax(0)
        data = {name: torch.tensor(values, device="cpu") for name, values in model.data.items()}
        self.columns = Columns(model.sites, model.derived, model.observed, data, fixed, coords=model.coords)

    def log_prob(self, z: Tensor) -> Tensor:
        log_p = super().log_prob(z)
        return log_p if self.safe_limits is None else within_limits(z, log_p, self.safe_limits, self.dtype)

    def constrain(self, z: Tensor) -> Tensor:
        return _by_row(self.model.constrain, self.box.forward(z)[0], sum(site.size for site in self.model.sites))

    def unconstrain(self, x: Tensor) -> Tensor:
        return self.box.inverse(_by_row(self.model.unconstrain, x.to(self.space.reach), self.dim))

    def rounded(self, x: Tensor) -> Tensor:
        return x.to(self.draw_dtype)

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
        z = self.box.inverse(self.box.clamped(torch.from_numpy(self.model.starts(count, seed)).to(self.space.reach)))
        return z.clamp(-self.space.reach, self.space.reach)

    def derive(self, x: Tensor) -> dict[str, Tensor]:
        rows = [self.model.derive(row) for row in x.cpu().numpy()]
        values = (torch.from_numpy(np.stack(each)).to(x.device) for each in zip(*rows, strict=True))
        return {
            site.name: value.to(self.draw_dtype) if value.is_floating_point() else value
            for site, value in zip(self.model.derived, values, strict=True)
        }

    def _shown(self, point: np.ndarray) -> str:
        return self.columns.shown(torch.from_numpy(self.model.constrain(np.asarray(point))))


def _by_row(function: Map, rows: Tensor, width: int) -> Tensor:
    with np.errstate(all="ignore"):
        values = np.array([function(row) for row in rows.detach().cpu().contiguous().numpy()], dtype=np.float64)
    return torch.from_numpy(values.reshape(len(rows), width)).to(rows)
