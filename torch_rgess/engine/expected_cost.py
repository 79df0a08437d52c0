"""About how many evaluations a run will have made at its end, for the progress bar."""

import math

from ..warmup.budget import Budget
from .state import State

CALLS_EACH = 2.0  # for a draw, until sampling shows it


def expected_rows(budget: Budget, ranks: int, state: State) -> float | None:
    """This rank's evaluations at the end, if no trouble lies ahead; None within a warm-up that has no plan."""
    rows = state.evaluations
    if state.finished:
        return rows
    if state.warmup is None and state.draws:
        left = (rows - state.warmup_evaluations) * (state.goal / state.draws - 1)
    elif state.warmup is None:
        left = CALLS_EACH * state.goal * len(state.population.x)
    elif budget.few_calls:
        left = budget.calls_after_search / ranks
        if state.population.mixture is None:
            search = budget.search_calls / ranks
            left += max(search - rows, search / 4)
    else:
        left = math.inf
    total = min(rows + left, budget.allowed / ranks)
    return total if total < math.inf else None
