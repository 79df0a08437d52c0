"""What went wrong in a run's evaluations of the target: NaN, exceptions and overflows."""

import torch
from torch import Tensor


class Incidents:
    """One for a run, whatever coordinates it evaluates the target in."""

    def __init__(self, like: Tensor, guarded: bool) -> None:
        # On the device, so that a CUDA graph can keep them: the NaNs, and the first point at which +inf was met.
        self._nans, self.infinite_at = like.new_zeros((), dtype=torch.long), like * torch.nan
        self.far_infinity: str | None = None  # that point, in words
        self.failure: str | None = None  # the first exception that was taken for a rejection
        self.last_error: Exception | None = None
        self.guarded = guarded  # a failed factorisation is intercepted, and gives NaN

    @property
    def nans(self) -> int:
        return int(self._nans)

    def count_nans(self, count: Tensor | int) -> None:
        self._nans.add_(count)

    def note_infinity(self, z: Tensor, infinite: Tensor) -> None:
        """Keep the first of ``[n, dim]`` points that is ``infinite``, if there is none yet. No host read."""
        found, row = infinite.max(0, keepdim=True)
        self.infinite_at.copy_(z.index_select(0, row)[0].where(found & self.infinite_at.isnan(), self.infinite_at))
