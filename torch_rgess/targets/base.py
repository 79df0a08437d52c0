"""What the sampler needs from a target. ``z`` is always unconstrained and ``x`` in the user's coordinates."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..support.usage import Usage
from .outside.journal import Journal
from .shortcuts import BATCHING, RECORDING, Dropped
from .sites import Columns, Site, Space

__all__ = ["Calls", "Site", "Target"]  # released pickles look for Site here


class Calls(NamedTuple):
    """What a black box said beside its log-densities."""

    z: Tensor  # [n, dim]
    blobs: Tensor  # [n, k]
    failed: Tensor  # [n]


class Target:
    """A target bound to a device and a dtype."""

    dim: int  # of z
    device: torch.device
    dtype: torch.dtype  # in which it is evaluated
    draw_dtype: torch.dtype  # in which draws are returned
    value_dtype: torch.dtype  # the precision of the log-density that the user's code returns
    columns: Columns
    space: Space

    shortcuts: tuple[str, ...] = ()  # that it takes unless they are dropped, the cheapest to lose first
    dropped: Dropped = frozenset()
    notice: str | None = None  # why it is slow, if it is
    takes_batches = False  # the user's own code is given many rows at once
    _origin: "Target | None" = None  # as it was bound
    invertible = True  # ``unconstrain`` works, and is quick on many rows
    pointwise = False  # each row costs a call of its own
    opaque = False  # computed outside torch: nothing to differentiate, trace or measure
    gives_gradient = False  # though opaque, since the user's code returns one
    has_workers = False  # processes of our own
    blobs: int | None = None  # how many numbers the function returns after its log-density; None until that is seen
    uniform = False  # every call makes the same torch operations, whatever the rows hold, so one can be recorded
    by_column: bool | None = None  # whether a function gets its batch stored column by column; None: it has no say
    prior: Any = None  # a Gaussian prior, as a Mixture
    # [4, dim]: the precision and the peak of each effect's likelihood, and its usual mean and sd given its prior's
    # parameters. None leaves z plain, as the user's constraints define it.
    centring: Tensor | None = None
    demand: int | None = None  # the draws that the caller will use, if that is known and the run's size was left open
    fan_out = 1  # the rows that it computes for each that it is given
    no_evidence: str | None = None  # why the log evidence is undefined
    checks_tails = False  # whether z's units mean enough for a walk into the tails, as a model's do
    safe_limits: Tensor | None = None  # [2, dim] limits on z, beyond which rounding ruins the log-density
    recoded: str | None = None  # a model's "angles" or "masks", to which release 0.1 gave another z or constant

    def __init__(self) -> None:
        self.cautions: list[str] = []
        self.usage = Usage()
        self.singles: list[float] = []  # of a float64 target: the largest size in each float32 tensor that it uses

    @property
    def traceable(self) -> bool:
        """Whether a batch is one torch computation."""
        return not (self.opaque or self.pointwise)

    @property
    def eps(self) -> float:
        """The relative rounding error of its log-density."""
        return max(torch.finfo(self.dtype).eps, torch.finfo(self.value_dtype).eps)

    @property
    def may_record(self) -> bool:
        """Whether a recording of its operations may stand in for it."""
        return self.dropped.isdisjoint([RECORDING, BATCHING])

    @property
    def is_plain(self) -> bool:
        """Whether it is its own reference."""
        return not self.shortcuts and not self.takes_batches

    def without(self, dropped: Dropped) -> "Target":
        """The target as it was bound, less these shortcuts. Its evaluations count with the original's."""
        origin = self._origin or self
        twin = copy.copy(origin)
        twin._origin, twin.dropped, twin.cautions = origin, dropped, list(origin.cautions)
        twin._apply_dropped()
        return twin

    def _apply_dropped(self) -> None:
        raise NotImplementedError

    def reference(self, z: Tensor) -> list[float]:
        """The log-density at each row of plain coordinates in turn, with no shortcut; NaN where there is none."""
        raise NotImplementedError

    def uncentred(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The plain coordinates, NaN where float64 cannot resolve them; and what ``centring`` adds to the density."""
        return z, z.new_zeros(len(z))

    def log_prob(self, z: Tensor) -> Tensor:
        """``[n, dim] -> [n]``, the log-density of z, with its Jacobian, beyond the branch cuts too."""
        raise NotImplementedError

    def terms(self, z: Tensor) -> Tensor:
        """``[n, k]``: the parts of the log-density that the user's code returns as plain numbers."""
        raise NotImplementedError

    def blobs_at(self, z: Tensor) -> Tensor:
        """Call the function for its blobs at ``[n, dim]`` points."""
        raise NotImplementedError

    def log_stretch(self, z: Tensor) -> Tensor:
        """``[n]``: how much of the bounds' or the prior's volume a unit of z stands for."""
        return z.new_zeros(len(z))

    @contextmanager
    def noting(self) -> Iterator[list[Calls]]:
        """Record the calls made within a block, where they would be costly to repeat."""
        yield []

    def use_journal(self, journal: Journal | None) -> None:
        """Write a black box's calls there, and make none that it holds."""

    def constrain(self, z: Tensor) -> Tensor:
        """Map ``[n, dim]`` points of z to x. Angles are not yet wrapped, so that a mode on a cut is in one piece."""
        raise NotImplementedError

    def reported(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``constrain``, and ``[n]``: what ``centring`` adds to the log-density, which the user is not shown."""
        return self.constrain(z), z.new_zeros(len(z))

    def centred(self, centring: Tensor | None) -> "Target":
        """The same target, with its effects in the coordinates of ``centring``."""
        return self

    def nudged(self, z: Tensor, nudges: Tensor | None) -> Tensor:
        """``log_prob``, with ``[n, dim]`` added to the effects as all but their own priors see them."""
        raise NotImplementedError

    def conditionals(self, z: Tensor) -> Tensor:
        """``[n, 3, dim]``: the plain z; and the mean and sd that ``centring`` gives each effect there."""
        raise NotImplementedError

    def wrap(self, x: Tensor) -> Tensor:
        """Bring angles into their bounds."""
        return x

    def return_draws_in(self, dtype: torch.dtype) -> None:
        self.draw_dtype = dtype

    def rounded(self, x: Tensor) -> Tensor:
        """Wrapped points as they are returned."""
        return x.to(self.draw_dtype)

    def unconstrain(self, x: Tensor) -> Tensor:
        """Map ``[n, size]`` points of x to z; not finite for a row outside the support."""
        raise NotImplementedError

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        """Draw ``[count, dim]`` starts, where the user gave none."""
        raise NotImplementedError

    def derive(self, x: Tensor) -> dict[str, Tensor]:
        """The ``derived`` sites at ``[n, size]``."""
        return {}

    def close(self) -> None:
        """Release any workers."""
