"""A prior as nested samplers take it: a function from the unit cube to the parameters."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ...errors import InputError, first_line
from ...support import devices
from ...support.derivatives import with_derivative
from ...support.randomness import normal, uniform
from .parts import FARTHEST, FREE, NUDGE, Part, log_normal, lower_tail

HIGHEST = 8.1  # sds, beyond which the cube's coordinate rounds to 1
CONFIRMED = 16  # points at which two coordinates must be interchangeable
TRIED = 5  # points at which the ways to call it are compared


class CubePart(Part):
    """A prior transform. y is the normal score of each of the cube's coordinates; an angle is left as it is."""

    invertible = False

    def __init__(self, transform: Callable[[Any], Any], dim: int, angles: list[int], in_torch: bool) -> None:
        self.transform, self.shape, self.angles = transform, [dim], angles
        self.names: list[str] | None = None  # if it returns a dict
        # One more or fewer than dim, or a function of one point could pass for one of a batch.
        cube = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.95, (TRIED + (dim == TRIED), dim)))
        self._map, self.opaque = self._convention(cube, in_torch)
        self.bounds, self.safe_limits = [FREE] * dim, [(-FARTHEST, HIGHEST)] * dim
        for angle in angles:
            self.bounds[angle], self.safe_limits[angle] = self._turn(cube, angle), FREE
        self.supports = self.bounds
        self._discrete, self.groups = self._structure(angles)

    @property
    def discrete(self) -> list[bool]:
        return self._discrete

    def _structure(self, angles: list[int]) -> tuple[list[bool], list[list[int]]]:
        """The parameters that a slight change leaves as they are; and the groups of coordinates whose order is lost.

        A transform that sorts has the same image for each order of them, which would look like so many modes.
        """
        cube = torch.from_numpy(
            np.random.default_rng(1).uniform(0.05, 0.95, (CONFIRMED + (self.size == CONFIRMED), self.size))
        )
        x, groups = self._map(cube), list[list[int]]()

        def same(changed: Tensor, rows: int) -> Tensor:
            return (self._map(changed[:rows]) == x[:rows]).all(1)

        def swaps(one: int, other: int, rows: int) -> bool:
            order = [*range(self.size)]
            order[one], order[other] = other, one
            return bool(same(cube[:, order], rows).all())

        for axis in (axis for axis in range(self.size) if axis not in angles):
            # One that only sets a step may change nothing at most points, in any order.
            if not same(cube + NUDGE * (torch.arange(self.size, device="cpu") == axis), 2).any():
                group = next(
                    (each for each in groups if swaps(each[0], axis, 1) and swaps(each[0], axis, len(cube))), None
                )
                groups.append([axis]) if group is None else group.append(axis)
        nudged = self._map(cube + NUDGE * cube)
        return (nudged == x).any(0).tolist(), [group for group in groups if len(group) > 1]

    def unsorted(self) -> "CubePart":
        twin = copy.copy(self)
        twin.groups = []
        return twin

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        cube, log_p = lower_tail(y.clamp(-FARTHEST, HIGHEST)), log_normal(y)
        for group in self.groups:
            # Uniform order statistics, from the largest down: each is the next one times a uniform's k-th root.
            ranks = torch.arange(len(group), 0, -1, dtype=y.dtype, device=y.device)
            ordered = (cube[:, group].log() / ranks).cumsum(1).exp().flip(1).clamp_max(1 - 2**-53)
            cube = cube.index_copy(1, torch.tensor(group, device=y.device), ordered)
        if not self.angles:
            return self._mapped(cube), log_p.sum(1)
        is_angle, low, width = self._turns(y)
        x = self._mapped(torch.where(is_angle, (y - low) / width, cube))
        return torch.where(is_angle, y, x), torch.where(is_angle, -width.log(), log_p).sum(1)

    def _mapped(self, cube: Tensor) -> Tensor:
        """The transform. Outside torch, it is differentiated by forward differences, toward the cube's middle."""
        if not self.opaque:
            return self._map(cube)
        at = cube.detach()
        x = self._map(at)

        def pull_back(weights: Tensor) -> Tensor:
            step = (1e3 * NUDGE * at.minimum(1 - at)).clamp_min(1e-15) * torch.where(at < 0.5, 1, -1)
            moved = self._map((at[:, None] + step.diag_embed()).flatten(0, 1)).unflatten(0, at.shape)
            weights = weights.masked_fill(torch.tensor(self.discrete, device=at.device), 0.0)
            return ((moved - x[:, None]) @ weights[..., None])[..., 0] / step

        return with_derivative(cube, x, pull_back)

    def inverse(self, x: Tensor) -> Tensor:
        raise InputError(
            "init cannot be placed under a prior that is a function, which has no inverse. Leave init out, or give "
            "the prior as distributions."
        )

    def draw(self, count: int, like: Tensor, generator: Generator) -> Tensor:
        (is_angle, low, width), shape = self._turns(like), (count, self.size)
        return torch.where(is_angle, low + width * uniform(shape, like, generator), normal(shape, like, generator))

    def _turns(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high = like.new_tensor(self.bounds).T
        return low.isfinite(), low.where(low.isfinite(), 0.0), (high - low).where(low.isfinite(), 1.0)

    def _turn(self, cube: Tensor, angle: int) -> tuple[float, float]:
        cube = cube.clone()
        cube[:2, angle] = cube.new_tensor([0.0, 0.5])  # not 1, which a transform may wrap round to 0
        values = self._map(cube)[:, angle]
        low, high = float(values[0]), float(2 * values[1] - values[0])
        if not (low < high and ((values - low) / (high - low) - cube[:, angle]).abs().max() < 1e-6):
            raise InputError(
                f"Periodic coordinate {angle} needs a uniform prior over one turn, such as 2 * np.pi * cube[{angle}]."
            )
        return low, high

    def _convention(self, cube: Tensor, in_torch: bool) -> tuple[Callable[[Tensor], Tensor], bool]:
        """The fastest way to call it that agrees with the plainest, and whether that leaves torch."""
        torch_ways: list[Callable[[Tensor], Tensor]] = [self._in_torch]
        if (gpu := devices.gpu_in_use()) is not None:  # its constants may lie there
            torch_ways.append(partial(self._in_torch, device=gpu))
        batch_ways = [self._in_numpy, *torch_ways]
        ways: list[Callable[[Tensor], Tensor]] = [*(partial(self._by_point, way) for way in batch_ways), *batch_ways]
        answers, faults = {}, []
        for way in ways:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    x, rolled = way(cube), way(cube.roll(2, 0))
                if torch.allclose(x.roll(2, 0), rolled, equal_nan=True):  # or it takes a batch's rows for coordinates
                    answers[way] = x
            except Exception as error:  # these are guesses at what it takes
                faults.append(error)
        if not answers:
            if not faults:
                raise InputError("The prior gave two answers for one point of the cube. It must be deterministic.")
            if isinstance(faults[0], InputError):
                raise faults[0]
            raise InputError(
                f"The prior raised {first_line(faults[0])} at a point of the unit cube, of {self.size} coordinates. "
                "Check dim."
            ) from faults[0]
        plain = next(iter(answers.values()))
        if not plain.isfinite().all():
            raise InputError("The prior returned NaN or infinity inside the unit cube. Check its parameters.")
        agreeing = [way for way, x in answers.items() if torch.allclose(x, plain, rtol=1e-9, atol=0)]
        batched = [way for way in agreeing if way in batch_ways]
        if in_torch and (differentiable := [way for way in batched if way in torch_ways]):
            return differentiable[0], False
        return (batched or agreeing)[0], True

    def _by_point(self, way: Callable[[Tensor], Tensor], cube: Tensor) -> Tensor:
        return torch.stack([way(point) for point in cube]) if len(cube) else cube

    def _in_numpy(self, cube: Tensor) -> Tensor:
        given = cube.detach().cpu().numpy().copy()
        with np.errstate(all="ignore"):
            x = self._gathered(self.transform(given), given, lambda columns: np.stack(columns, -1))
        return self._checked(torch.from_numpy(np.array(x, dtype=np.float64)).to(cube), cube)

    def _in_torch(self, cube: Tensor, device: torch.device | None = None) -> Tensor:
        given = cube.to(device or cube.device, copy=True)
        x = self._gathered(self.transform(given), given, lambda columns: torch.stack(columns, -1))
        if not isinstance(x, Tensor):
            raise TypeError("it left torch")
        return self._checked(x.to(cube), cube)

    def _gathered(self, returned: Any, given: Any, stack: Callable[[list[Any]], Any]) -> Any:
        if isinstance(returned, Mapping):
            self.names, returned = [str(name) for name in returned], list(returned.values())
        if isinstance(returned, list | tuple):
            return stack(list(returned))
        return given if returned is None else returned  # MultiNest's users change the cube in place

    def _checked(self, x: Tensor, cube: Tensor) -> Tensor:
        x = x.reshape(cube.shape) if self.size == 1 and x.numel() == cube.numel() else x
        if x.shape != cube.shape:
            raise InputError(
                f"The prior must return {self.size} parameters for a point of the cube, but returned shape "
                f"{list(x.shape)}. Check dim; derived values can be the likelihood's blobs."
            )
        return x
