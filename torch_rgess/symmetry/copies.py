"""From the modes within one fundamental domain to those of the whole posterior.

A mode that the domain's boundary cuts is the same as some of its own images, so it has fewer copies than the
group has elements. And what lies across it comes back into the fundamental domain elsewhere, where it may look
like another mode.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..mixtures.grouping import Clustering
from ..mixtures.mixture import Mixture, concatenate
from ..support.trees import portable
from .fundamental_domain import FundamentalDomain
from .group import MAX_STEPS, Group, whole
from .images import imaged

MAX_LISTED = 512  # modes; beyond it, each distinct one stands for its copies
MAX_IMAGES = 128  # the nearest images of components that are tried
NEAR = 8.0  # sds, beyond which an image is not tried


@portable
@dataclass(frozen=True)
class Copies:
    distinct: Tensor  # [the fundamental domain's modes] numbers from 0, shared by those that are parts of one mode
    counts: list[int]  # of each distinct mode
    listing: (
        Tensor | None
    )  # [the fundamental domain's modes, order] the mode of the whole that each is under each element


def count_copies(mixture: Mixture, domain: FundamentalDomain, modes_of: Clustering) -> tuple[Tensor, Copies]:
    """The mode of each component, and its copies. ``modes_of`` must see past the domain's boundary."""
    modes = modes_of(mixture)
    links = _links(mixture, modes, domain, modes_of)
    size, count = domain.chart.size, int(modes.max()) + 1
    distinct, transports = [-1] * count, {}
    stabilisers: list[Group] = []
    for first in range(count):
        if distinct[first] >= 0:
            continue
        # Mode m under transports[m] is part of the first. Two ways to one mode give an element that leaves it in place.
        distinct[first], transports[first], members, loops = len(stabilisers), np.arange(2 * size), [first], []
        for member in members:
            for other, element in [(mode, element) for mode, element, to in links if to == member]:
                way = element[transports[member]]
                if distinct[other] < 0:
                    distinct[other], transports[other] = distinct[first], way
                    members.append(other)
                else:
                    loops.append(np.argsort(transports[other])[way])
        stabilisers.append(Group(loops, size, steps=100 * MAX_STEPS))  # part of a group that was built
    counts = [domain.order // each.order for each in stabilisers]
    if max(sum(counts), domain.order) > MAX_LISTED:
        return modes, Copies(modes.new_tensor(distinct), counts, None)
    elements, listing = whole(domain.everything().cpu().numpy()), []
    numbers: dict[tuple[int, bytes], int] = {}
    for mode in range(count):
        back, stabiliser = np.argsort(transports[mode]), stabilisers[distinct[mode]]
        names = [(distinct[mode], _coset(back[element], stabiliser)) for element in elements]
        listing.append([numbers.setdefault(name, len(numbers)) for name in names])
    return modes, Copies(modes.new_tensor(distinct), counts, modes.new_tensor(listing))


def _coset(element: np.ndarray, stabiliser: Group) -> bytes:
    """A key for an element's coset: the same for all that differ by first applying one of ``stabiliser``."""
    inverse = np.argsort(element)
    for pivot, level in zip(stabiliser.pivots, stabiliser.levels, strict=True):
        inverse = inverse[level[inverse[level[:, pivot]].argmin()]]
    return inverse.tobytes()


def _links(
    mixture: Mixture, modes: Tensor, domain: FundamentalDomain, modes_of: Clustering
) -> list[tuple[int, np.ndarray, int]]:
    """A mode, an element, and the mode that the first is part of under it; both ways."""
    # A wall need not belong to one level's choice, so a small group has all of its elements tried.
    elements = domain.everything() if domain.order <= MAX_LISTED else domain.choices
    elements = elements[(elements != domain.choices[0]).any(1)]
    rows = torch.arange(len(mixture), device=modes.device).repeat_interleave(len(elements))
    apart = mixture.distances(domain.chart.moved(mixture.means[rows], elements.repeat(len(mixture), 1))).amin(0)
    near = apart.argsort(stable=True)[: min(int((apart < NEAR**2 + mixture.dim).sum()), MAX_IMAGES)]
    if not len(near):
        return []
    # The image of a mode is these components and its peak. Without that, one on a saddle would join two copies.
    count, size = int(modes.max()) + 1, len(elements)
    own = modes == torch.arange(count, device=modes.device)[:, None]
    peaks = mixture.log_prob(mixture.means).where(own, -torch.inf).argmax(1)
    near = torch.cat([near, peaks[modes[near // size]] * size + near % size]).unique()
    rows, by = near // size, near % size
    images, names = imaged(mixture.select(rows), domain.chart, elements[by]), modes[rows] * size + by
    both = concatenate([mixture, images], [1.0, float(mixture.weights[rows].sum())])
    joined = modes_of(both, together=torch.cat([modes, count + names]))
    image, to = ((joined[len(mixture) :, None] == joined[peaks]) & (rows == peaks[modes[rows]])[:, None]).nonzero().T
    pairs = zip(modes[rows[image]].tolist(), to.tolist(), strict=True)
    links = [(a, element, b) for (a, b), element in zip(pairs, whole(elements[by[image]].cpu().numpy()), strict=True)]
    return [*links, *((b, np.argsort(element), a) for a, element, b in links)]
