"""A group of signed permutations, as a chain of stabilisers. Its size grows with the coordinates, not with its order.

An element P of n coordinates is a permutation of the 2n entries of [y, -y], and takes y to the first n of [y, -y][P].
So ``P[Q]`` is P followed by Q. The bookkeeping is in NumPy, on the host, and happens a few times in a run.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

MAX_STEPS = 200_000  # a few seconds; enough for the orders of some fifty parts


class TooLarge(Exception):
    """The group's chain would take too long to build."""


class Group:
    """A group of signed permutations, held as a stabiliser chain.

    Level k holds an element for each place that ``base[k]`` can take its value from while earlier ones stay put.

    Every element of the group is one from each level, in turn, in just one way (the Schreier–Sims algorithm).
    """

    def __init__(
        self, generators: Iterable[np.ndarray], size: int, base: Sequence[int] | None = None, steps: int = MAX_STEPS
    ) -> None:
        self.identity, self.generators = np.arange(2 * size), [np.asarray(each) for each in generators]
        moved = np.any([self.identity != each for each in [self.identity, *self.generators]], 0)
        self.base = np.array([index for index in (range(size) if base is None else base) if moved[index]], dtype=int)
        self._levels = [{int(index): self.identity} for index in self.base]
        self._inverses = [dict(level) for level in self._levels]
        self._build(steps)

    @property
    def levels(self) -> list[np.ndarray]:
        """``[choices, 2n]`` for each level that has a choice, the identity first."""
        return [np.stack(list(level.values())) for level in self._levels if len(level) > 1]

    @property
    def pivots(self) -> list[int]:
        """The coordinate of ``base`` that each of ``levels`` is about."""
        return [int(index) for index, level in zip(self.base, self._levels, strict=True) if len(level) > 1]

    @property
    def order(self) -> int:
        return math.prod(map(len, self._levels))

    def __contains__(self, element: np.ndarray) -> bool:
        for _ in self.base:  # each pass puts at least one more of the base in its place
            if not len(off := np.flatnonzero(element[self.base] != self.base)):
                break
            if (inverse := self._inverses[off[0]].get(element[self.base[off[0]]])) is None:
                return False
            element = inverse[element]
        return bool((element == self.identity).all())

    def _build(self, steps: int) -> None:
        own: list[list[np.ndarray]] = [[] for _ in self.base]  # each level's generators
        work = [(0, each, True) for each in self.generators]  # a level; an element; a generator, or a product?
        for _ in range(steps):
            if not work:
                return
            level, element, generates = work.pop()
            if generates:
                if element not in self:
                    own[level].append(element)
                    work += [(level, element[each], False) for each in self._levels[level].values()]
            elif (source := int(element[self.base[level]])) in self._levels[level]:
                work.append((level + 1, self._inverses[level][source][element], True))
            else:
                self._levels[level][source], self._inverses[level][source] = element, np.argsort(element)
                work += [(level, each[element], False) for each in own[level]]
        raise TooLarge


def whole(sources: np.ndarray) -> np.ndarray:
    """``[..., n] -> [..., 2n]``: an element from its first half."""
    size = sources.shape[-1]
    return np.concatenate([sources, (sources + size) % (2 * size)], -1)


def orbits(elements: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """``[2n]``: the least entry that each can be taken to, by ``[m, 2n]`` elements and whatever gave ``labels``."""
    for _ in labels:
        lower = labels.copy()
        np.minimum.at(lower, labels, labels[elements].min(0))
        if ((lower := lower[labels]) == labels).all():
            break
        labels = lower
    return labels


def sign_flips(group: Group) -> list[np.ndarray]:
    """Independent elements that only change signs: the generators' own signs, and those carried to other places."""
    size = len(group.identity) // 2
    work = [each[:size] >= size for each in group.generators]
    basis: dict[int, np.ndarray] = {}
    while work:  # each new member of the basis adds one for each generator, and there are at most n
        signs = work.pop()
        if whole(np.arange(size) + size * signs) not in group:
            continue
        for pivot, other in basis.items():
            signs = signs ^ other if signs[pivot] else signs
        if signs.any():
            basis[int(signs.argmax())] = signs
            work += [signs[each[:size] % size] for each in group.generators]
    return [whole(np.arange(size) + size * signs) for signs in basis.values()]
