"""Whether the log-density is the same under an element, to within rounding. A near symmetry is not one."""

from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from ...support.randomness import log_uniform, normal, permutation
from ...symmetry.chart import Chart, acted
from ...targets.density import Density

POINTS, COSTLY_POINTS = 128, 32
HARMLESS = 0.02  # the most that rounding can excuse where there is mass
FAR = 50.0  # and 5 for each dimension: the fall beyond which there is none
# Out there a sigmoid saturates, or a sum overflows, sooner in one order than in another.
FAR_MISSES = 0.1


class Trial:
    """Tests group elements at points around ``maxima``, on the way to ``starts``, and beyond them."""

    def __init__(self, density: Density, chart: Chart, maxima: Tensor, starts: Tensor, generator: Generator) -> None:
        self.density, self.chart, self.generator = density, chart, generator
        self.maxima, self.starts = chart.to_y(maxima), chart.to_y(starts)

    def at(self, y: Tensor) -> Tensor:
        return self.density.explore(self.chart.to_z(y))

    def rounding(self, size: Any) -> Any:
        return rounding(self.density, size)

    @cached_property
    def _points(self) -> tuple[Tensor, Tensor]:
        """The test points and their log-densities. The highest that is on no maximum comes first."""
        generator, count = self.generator, COSTLY_POINTS if _is_costly(self.density) else POINTS
        rows = torch.arange(count, device=self.starts.device)
        starts = self.starts[permutation(len(self.starts), generator)[rows % len(self.starts)]]
        maxima = self.maxima[rows % len(self.maxima)]
        # The starts need not differ from each other, nor be spread along every axis.
        starts = starts + 0.3 * (starts - maxima).abs().mean(0) * normal(starts.shape, starts, generator)
        y = maxima.lerp(starts, log_uniform(1e-4, 3, (count, 1), starts, generator))
        y = self.chart.to_y(self.chart.to_z(y))
        log_p = self.at(y)
        order = log_p.argsort(descending=True, stable=True)
        y = torch.cat([y[order], self.maxima])
        return y, torch.cat([log_p[order], self.at(self.maxima)])

    def plausible(self, elements: Tensor) -> Tensor:
        """Whether each of ``[n, size]`` elements passes at one point, for one evaluation each."""
        y, log_p = self._points
        return ~differs(self.density, log_p[0], self.at(acted(y[:1].expand(len(elements), -1), elements)), log_p.max())

    def holds(self, elements: Tensor) -> bool:
        """Whether one element passes at every point; or as many as there are points, each at its own."""
        y, log_p = self._points
        if not log_p[0].isfinite() or not self.plausible(elements[:1]).all():
            return False
        images = acted(y, elements[torch.arange(len(y), device=y.device) % len(elements)])
        if not torch.allclose(self.chart.to_y(self.chart.to_z(images)), images, rtol=1e-4, atol=1e-4):
            return False  # it takes a simplex or a circle apart
        after = self.at(images)
        wrong = differs(self.density, log_p, after, log_p.max())
        far = log_p.maximum(after) < log_p.max() - FAR - 5 * self.density.dim
        return not (wrong & ~far).any() and bool((wrong & far).sum() <= FAR_MISSES * far.sum())


def _is_costly(density: Density) -> bool:
    return density.few_calls or density.target.pointwise


def rounding(density: Density, size: Any) -> Any:
    """The rounding error of a log-density of this size, whose terms may be larger than their sum."""
    return max(32 * density.target.eps, 1e-10) * (size + 100)


def differs(density: Density, before: Tensor, after: Tensor, top: Tensor) -> Tensor:
    """Whether log-densities differ beyond rounding, which grows with the slope and so with the fall from ``top``."""
    fall = (top - before.maximum(after)).clamp_min(0)
    slack = rounding(density, before.abs().minimum(after.abs())).clamp_max(HARMLESS) + rounding(density, 30 * fall)
    return (before != after) & ~((before - after).abs() <= slack)


def unevenness(density: Density, images: Tensor, log_p: Tensor, top: Tensor) -> bool:
    """Whether ``images`` lack the log-densities of the points that they are of, where these have mass."""
    count = COSTLY_POINTS if _is_costly(density) else 4 * POINTS
    rows = log_p.argsort(descending=True, stable=True)
    rows = torch.cat([rows[: count // 2], rows[count // 2 :: max(2 * len(rows) // count, 1)]])
    rows = rows[log_p[rows] > top - FAR - 5 * density.dim]
    if not len(rows):
        return False
    after = density.changed(within_domain=False).explore(images[rows])
    # A stricter test is passed already. This one looks for a place that it missed.
    wrong = differs(density, log_p[rows], after, top) & ~((after - log_p[rows]).abs() < 10 * HARMLESS)
    return bool(wrong.any())
