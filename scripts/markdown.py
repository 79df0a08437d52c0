"""Results as Markdown tables."""

import math
from collections.abc import Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.2g}" if abs(value) < 9.95 else f"{float(f'{value:.3g}'):,.0f}"
