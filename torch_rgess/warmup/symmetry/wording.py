"""A symmetry in words."""

import numpy as np

from ...symmetry.fundamental_domain import FundamentalDomain
from ...symmetry.group import orbits, whole
from ...targets.sites import Space
from .layouts import sites_of

SHOWN = 6


def described(space: Space, domain: FundamentalDomain) -> str:
    size, names = domain.chart.size, sites_of(space, domain.chart)
    elements = whole(domain.generators.cpu().numpy())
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
