"""Where a model's chains start: draws from its prior, and around any points that the user suggests."""

from functools import cached_property, partial

import torch
from torch import Generator, Tensor

from ..support.randomness import borrowed, log_uniform, make_generator, normal, uniform
from ..targets.interceptors import NanForFailure
from ..targets.sites import split_sites
from .runner import Runner

LOOPED_STARTS = 256  # prior draws made one by one; chains may share a start
# A prior on a log or logit scale whose central 98% spans more than this, 13 decades, says nothing of where to start.
VAGUE_SPAN = 30.0


class Starts:
    def __init__(self, runner: Runner, reach: Tensor) -> None:
        self.runner, self.reach = runner, reach
        self.hints: Tensor | None = None  # [n, dim]

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draw ``[count, dim]`` starts. Hints take every fourth row, so that the rest can still find other modes."""
        spare = self._near_zero(count, generator)
        if self.hints is not None:
            centres = self.hints[torch.arange(count, device=spare.device) // 4 % len(self.hints)]
            spare = centres + 2 * normal(spare.shape, spare, generator)
        z = self._prior_draws(spare, self._vague, generator)
        z = torch.where(z.isfinite(), z, spare)
        if self.hints is not None:
            # The support around a hint may have any width. The first rows are the hints themselves.
            widths = log_uniform(1e-4, 1.0, (len(z[::4]), 1), z, generator)
            widths[: len(self.hints)] = 0
            z[::4] = centres[::4].lerp(spare[::4], widths)
        return z

    def _near_zero(self, count: int, generator: Generator) -> Tensor:
        return 4 * uniform((count, len(self.reach)), self.reach, generator) - 2  # Stan's default start

    def _prior_draws(self, spare: Tensor, vague: list[str], generator: Generator) -> Tensor:
        draw = partial(self.runner.joint.draw_prior, vague=vague)
        with borrowed(generator), NanForFailure():
            try:
                return self.runner.map(draw, spare, helped=True, random=True)
            except (RuntimeError, TypeError):  # a sampler that vmap cannot batch, such as one that rejects in a loop
                z = self.runner.map(draw, spare[:LOOPED_STARTS], helped=True, loop=True)
                return z[torch.arange(len(spare), device=z.device) % len(z)]

    @cached_property
    def _vague(self) -> list[str]:
        """The sites whose prior is no place to start, such as a Gamma(0.001, 0.001), which covers 300 decades."""
        if not self.reach.isfinite().any():
            return []
        generator = make_generator(0, self.reach.device)
        z = self._prior_draws(self._near_zero(LOOPED_STARTS, generator), [], generator)
        ordered, ends = z.nan_to_num(torch.inf, torch.inf, -torch.inf).sort(0).values, LOOPED_STARTS // 100
        wide = ~(ordered[-1 - ends] - ordered[ends] < VAGUE_SPAN) & self.reach.isfinite()
        return [name for name, part in split_sites(wide, self.runner.joint.free_sites).items() if part.any()]
