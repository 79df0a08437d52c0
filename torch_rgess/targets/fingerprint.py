"""The one check that a target is still the one that a run sampled: its log-density at the run's own points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .coordinates import Coordinates
from .density import Density
from .vetting import NOISE

POINTS, COSTLY_POINTS = 16, 2
SINGLE = torch.finfo(torch.float32).eps


class Fingerprint(NamedTuple):
    """Where some chains stood, and the log-density there."""

    z: Tensor
    log_p: Tensor
    centring: Tensor | None  # the coordinates of z

    @classmethod
    def of(cls, x: Tensor, log_p: Tensor, coordinates: Coordinates) -> "Fingerprint":
        z, added = coordinates.transform.forward(x[:POINTS])
        return cls(z, log_p[:POINTS] - added, coordinates.centring)

    def change(self, density: Density, probe: Sequence[Tensor] = (), exact: bool = True) -> str | None:
        """How the target differs, in words; or None.

        Args:
            probe: further points in plain coordinates, and the values that one batch of just those gave.
            exact: the target has the run's device and precision, and so may differ by rounding alone.
        """
        target = density.target
        if self.z.shape[1] != target.dim:
            return "it has another dimension"
        if self.centring is not None and target.space.effects is None:
            return "no site's scale depends on another any more"
        count = COSTLY_POINTS if target.pointwise and target.opaque else POINTS
        # The probe repeats its very batch, so it must agree closely. The chains cover the posterior's own region.
        tests = [(self.z[:count], self.log_p[:count], self.centring, 1e4)]
        for z, before, centring, steps in [(probe[0], probe[1], None, 32.0), *tests] if probe else tests:
            z, before = z.to(target.device), before.to(target.device)
            under = density.under(Coordinates(centring=None if centring is None else centring.to(target.device)))
            change = ((under(z) if len(z) else before) - before).abs().nan_to_num(torch.inf)
            allowed = NOISE + 32 * SINGLE * before.abs()
            if exact:
                allowed = allowed.minimum(max(steps * target.eps, 1e-10) * (1 + before.abs()))
            if (change > allowed).any():
                return f"its log-density at saved points differs by up to {change.max():.3g}"
        return None
