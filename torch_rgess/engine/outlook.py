"""About how many evaluations a run will have made at its end, for the progress bar."""

import math

from ..warmup.context import Context
from ..warmup.thrift.allowance import calls_after, plain_calls
from .state import State

CALLS_EACH = 2.0  # for a draw, until sampling shows it


def expected_rows(context: Context, state: State) -> float | None:
    """Of this rank, if no trouble lies ahead; None within a warm-up that has no plan."""
    rows, ranks = state.evaluations, context.group.size
    if state.finished:
        return rows
    if state.stage is None and state.draws:
        left = (rows - state.warmup_evaluations) * (state.goal / state.draws - 1)
    elif state.stage is None:
        left = CALLS_EACH * state.goal * len(state.population.x)
    elif context.thrifty:
        left = calls_after(context) / ranks
        if state.population.mixture is None:
            search = plain_calls(context) / ranks
            left += max(search - rows, search / 4)
    else:
        left = math.inf
    total = min(rows + left, context.allowed / ranks)
    return total if total < math.inf else None
