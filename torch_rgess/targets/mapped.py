"""Another framework's model: a NumPy log-density on unconstrained values, with a map from those to named parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import InputError
from .black_box import BlackBoxTarget, NumpyTarget
from .bounds import Box
from .placing import CPU
from .sites import Columns, Site, split_sites
from .support_check import within_limits

REACH = 10.0  # of a coordinate that stands for a constrained value, as in a Pyro model
Named = Mapping[str, Any]


@dataclass(eq=False, repr=False)
class ModelTarget:
    """A model of any framework that gives a log-density on unconstrained values. ``PyMCTarget`` is built on it.

    Args:
        density: of the flat unconstrained vector, with the log Jacobian of ``constrain`` included.
        initial: an unconstrained point. Its arrays, in this order, make the flat vector.
        constrain: maps the flat vector to the parameters, a dict of arrays by name.
        unconstrain: the inverse of that.
        derive: maps the parameters to a dict of further arrays to keep.
        starts: maps a count and a seed to that many flat vectors. What it leaves NaN starts within 2 of ``initial``.
        angles: the names in ``initial`` whose values lie between -π and π.
        improper: the parameters whose priors are improper, which leave the model with no evidence.
        observed: the data by name, for ArviZ.
        dims: the names of each array's axes, likewise.
        coords: the labels along each of those.
    """

    density: NumpyTarget
    _: KW_ONLY
    initial: Named
    constrain: Callable[[np.ndarray], Named]
    unconstrain: Callable[[dict[str, np.ndarray]], np.ndarray]
    derive: Callable[[dict[str, np.ndarray]], Named] | None = None
    starts: Callable[[int, int], np.ndarray] | None = None
    angles: Collection[str] = ()
    improper: Sequence[str] = ()
    observed: Named = field(default_factory=dict)
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.density, NumpyTarget):
            raise InputError(f"density must be a NumpyTarget; got {type(self.density).__name__}. Wrap it in one.")
        if not isinstance(self.initial, Mapping) or not self.initial:
            raise InputError(f"initial must be a dict of arrays by name; got {self.initial!r:.80}.")
        if unknown := [name for name in self.angles if name not in self.initial]:
            raise InputError(f"angles names {unknown[0]!r}, which is not in initial. Choose from {[*self.initial]}.")

    def bind_model(self, device: torch.device | None, dtype: torch.dtype | None) -> "MappedTarget":
        return MappedTarget(self, device or CPU, dtype or torch.float64)


class MappedTarget(BlackBoxTarget):
    checks_tails = True

    def __init__(self, model: ModelTarget, device: torch.device, dtype: torch.dtype) -> None:
        free = [Site(name, [*np.shape(value)]) for name, value in model.initial.items()]
        limits = [np.pi if site.name in model.angles else np.inf for site in free for _ in range(site.size)]
        box = Box([(-limit, limit) for limit in limits], None, len(limits), device, torch.float64)
        super().__init__(model.density, box, torch.float64, None)
        self.model, self.draw_dtype, self.invertible = model, dtype, False
        self.no_evidence = f"the prior of {model.improper[0]!r} is improper" if model.improper else None

        sites = _sites("constrain", values := model.constrain(initial := _flat(model.initial)), model)
        derived = [] if model.derive is None else _sites("derive", model.derive(dict(values)), model)
        data = {name: torch.tensor(np.asarray(each), device="cpu") for name, each in model.observed.items()}
        self.columns = Columns(sites, derived, _sites("observed", data, model), data)
        z = torch.from_numpy(np.random.default_rng(0).normal(size=(4, self.dim))).to(box.reach)
        x = self.constrain(z)
        back = _by_row(lambda row: _flat(model.constrain(model.unconstrain(self._named(row)))), x, x.shape[1])
        if not (back.isclose(x, 1e-3, 1e-3) | ~back.isfinite()).all():
            raise InputError(f"unconstrain is not the inverse of constrain. Check both at a point such as {initial}.")
        # A constraint may leave an element no choice, as on the diagonal of a correlation matrix.
        fixed = x.amax(0) - x.amin(0) <= 1e-14 * x.abs().amax(0)
        self.columns = replace(self.columns, fixed=fixed, coords={k: [*v] for k, v in model.coords.items()})
        # A coordinate that is also a parameter, as it stands, may be of any size.
        plain = torch.isin(box.forward(z)[0][0].float(), x[0].float())
        self.space = replace(self.space, sites=free, reach=box.reach.where(plain, box.reach.clamp_max(REACH)))

    def log_prob(self, z: Tensor) -> Tensor:
        log_p = super().log_prob(z)
        return log_p if self.safe_limits is None else within_limits(z, log_p, self.safe_limits, self.dtype)

    def constrain(self, z: Tensor) -> Tensor:
        return _by_row(lambda y: _flat(self.model.constrain(y)), self.box.forward(z)[0], self.columns.size)

    def unconstrain(self, x: Tensor) -> Tensor:
        y = _by_row(lambda row: self.model.unconstrain(self._named(row)), x.to(self.space.reach), self.dim)
        return self.box.inverse(y)

    def rounded(self, x: Tensor) -> Tensor:
        return x.to(self.draw_dtype)

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        model, seed = self.model, int(torch.randint(2**31, (), generator=generator, device=generator.device))
        y = _flat(model.initial) + np.random.default_rng(seed).uniform(-2, 2, (count, self.dim))
        if model.starts is not None:
            if (given := np.asarray(model.starts(count, seed))).shape != y.shape:
                raise InputError(f"starts must return an array of shape {y.shape}; got {given.shape}.")
            y = np.where(np.isfinite(given), given, y)
        z = self.box.inverse(self.box.clamped(torch.from_numpy(y).to(self.space.reach)))
        return z.clamp(-self.space.reach, self.space.reach)

    def derive(self, x: Tensor) -> dict[str, Tensor]:
        if (derive := self.model.derive) is None:
            return {}
        rows = [derive(self._named(row)) for row in x.cpu().numpy()]
        values = {name: torch.from_numpy(np.stack([row[name] for row in rows])).to(x.device) for name in rows[0]}
        return {name: each.to(self.draw_dtype) if each.is_floating_point() else each for name, each in values.items()}

    def _named(self, row: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each.numpy() for name, each in split_sites(torch.from_numpy(row), self.columns.sites).items()}

    def _shown(self, point: np.ndarray) -> str:
        return self.columns.shown(torch.from_numpy(_flat(self.model.constrain(np.asarray(point)))))


def _sites(source: str, arrays: Named, model: ModelTarget) -> list[Site]:
    if not isinstance(arrays, Mapping):
        raise InputError(f"{source} must return a dict of arrays by name; got {type(arrays).__name__}.")
    shapes, dims = {name: [*np.shape(each)] for name, each in arrays.items()}, model.dims
    return [
        Site(name, shape, [*dims[name]] if name in dims and len(dims[name]) == len(shape) else [None] * len(shape))
        for name, shape in shapes.items()
    ]


def _flat(arrays: Named) -> np.ndarray:
    return np.concatenate([np.ravel(each) for each in arrays.values()], dtype=np.float64)


def _by_row(function: Callable[[np.ndarray], np.ndarray], rows: Tensor, width: int) -> Tensor:
    with np.errstate(all="ignore"):
        values = np.array([function(row) for row in rows.detach().cpu().contiguous().numpy()], dtype=np.float64)
    return torch.from_numpy(values.reshape(len(rows), width)).to(rows)
