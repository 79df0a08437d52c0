"""A symmetry in words."""

import numpy as np

from ...symmetry.cell import Cell
from ...symmetry.group import orbits, whole
from ...targets.base import Target
from .layouts import sites_of

SHOWN = 6


def described(target: Target, cell: Cell) -> str:
    size, names = cell.chart.size, sites_of(target, cell.chart)
    elements = whole(cell.generators.cpu().numpy())
    labels = orbits(elements, np.arange(2 * size))
    kinds = {
        "exchanges within": (elements[:, :size] % size != np.arange(size)).any(0),
        "reflections of": labels[:size] == labels[size:],
    }
    parts = []
    for words, chosen in kinds.items():
        if sites := list(dict.fromkeys(name for name, moved in zip(names, chosen, strict=True) if moved)):
            parts.append(f"{words} {', '.join(sites[:SHOWN])}{', ...' * (len(sites) > SHOWN)}")
    return " and ".join(parts)
