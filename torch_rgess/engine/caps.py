"""The user's caps on time and evaluations, over all ranks: what is left of them, and keeping a step within that."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

from ..options import Stop
from ..support.ranks import Group
from ..support.usage import Usage
from .state import State

WARMUP = 0.9  # the share of a cap at which warm-up's step in hand is dropped
FIRST_DRAWS = 4  # which measure the rate
CALLS_EACH = 3  # for a draw, until then


@dataclass(frozen=True)
class Caps:
    stop: Stop
    group: Group
    usage: Usage

    def __bool__(self) -> bool:
        return self.stop.seconds is not None or self.stop.evaluations is not None

    @property
    def rows(self) -> float:
        return self.stop.evaluations or math.inf

    @property
    def seconds(self) -> float:
        return self.stop.seconds or math.inf

    def used(self, state: State) -> tuple[float, float]:
        rows, seconds = self.group.total(state.evaluations, state.seconds / self.group.size)
        return rows, seconds

    def allowed(self, rows: float, seconds: float) -> float:
        """The evaluations that the whole run may make, at the pace so far."""
        return min(self.rows, self.seconds * max(rows, 1) / max(seconds, 1e-9))

    def keeping(self, rows: float, share: float = 1.0) -> AbstractContextManager:
        """Limit each rank to an equal part of what is left of that share of the caps, with ``rows`` used by all."""
        left = (share * self.rows - rows) / self.group.size
        return self.usage.within(self.usage.rows + left, share * self.seconds)

    def affordable(self, state: State, draws: int, chains: int, thin: int, closing: float) -> int:
        """How many of these transitions the caps allow at the rate so far, with ``closing`` seconds to spare."""
        rows, seconds = self.used(state)
        if state.draws == 0:
            left = self.allowed(rows, seconds)
            return int(min(draws, FIRST_DRAWS * thin, max((left - rows) / (CALLS_EACH * chains), 1)))
        warm_rows, warm_seconds = self.group.total(state.warmup_evaluations, state.warmup_seconds / self.group.size)
        until = self.seconds - self.group.total(closing)[0] / self.group.size
        for cap, used, before in ((self.rows, rows, warm_rows), (until, seconds, warm_seconds)):
            # The tenth is a margin for the rate's own noise.
            draws = int(min(draws, 0.9 * (cap - used) * state.transitions / max(used - before, 1e-9)))
        return draws
