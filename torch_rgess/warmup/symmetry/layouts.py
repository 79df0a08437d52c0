"""Guesses at a symmetry from how parameters are usually laid out. A guess costs one evaluation to refute."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from ...symmetry.chart import Chart
from ...targets.sites import Space

MOST_AXES = 8  # of one length, whose every subset is tried; with more, all but one or two
MOST_FIELDS, MOST_SHARED = 6, 4  # for a layout of several arrays: the parameters of a part, and those of no part

Axes = list[tuple[np.ndarray, tuple[int, ...]]]  # arrays of places in y, each with its axes that run over the parts


def chart_of(space: Space) -> Chart:
    places, period = _places(space), space.reach.new_zeros(0) if space.period is None else space.period
    simplexes = [places[name].reshape(-1, size) for name, size in space.simplexes.items()]
    cosines, device = period.isfinite().nonzero()[:, 0], space.reach.device
    sines = len(space.reach) + sum(map(len, simplexes)) + torch.arange(len(cosines), device=device)
    tensors = [torch.tensor(each, device=device) for each in simplexes]
    return Chart(len(space.reach), tensors, torch.stack([cosines, sines], 1), period[cosines])


def sites_of(space: Space, chart: Chart) -> list[str]:
    """``[size]``: what to call each entry of y. The elements of a function's one site have names of their own."""
    names = np.empty(chart.size, dtype=object)
    for site, places in zip(space.sites, _places(space).values(), strict=True):
        names[places.ravel()] = site.labels() if len(space.sites) == 1 and not space.simplexes else site.name
    names[chart.angles[:, 1].tolist()] = names[chart.angles[:, 0].tolist()]
    return names.tolist()


def guesses(space: Space, chart: Chart) -> np.ndarray:
    """``[n, 2, size]``: an exchange of two parts and a rotation of all, which together give every order."""
    arrays = list(_places(space).values())
    layouts = itertools.chain(_by_shape(arrays), _flat(len(space.reach)) if not space.simplexes else [])
    found: dict[bytes, np.ndarray] = {}
    cosines, sines = chart.angles.cpu().numpy().T
    sine_of = np.full(chart.size, -1)
    sine_of[cosines] = sines
    for parts, axes in layouts:
        pair = np.tile(np.arange(chart.size), (2, 1))
        for element, order in zip(pair, ([1, 0, *range(2, parts)], np.roll(np.arange(parts), 1)), strict=True):
            for places, which in axes:
                along = [np.asarray(order if i in which else range(n)) for i, n in enumerate(places.shape)]
                element[places] = places[np.ix_(*along)]
        pair[:, sines] = sine_of[pair[:, cosines]]
        if (pair >= 0).all():
            found.setdefault(pair.tobytes(), pair)
    return np.stack(list(found.values())) if found else np.zeros((0, 2, chart.size), dtype=int)


def _places(space: Space) -> dict[str, np.ndarray]:
    """The places of each site's entries in y, in the site's own shape."""
    places, begin, extra = {}, 0, len(space.reach)
    for site in space.sites:
        own, begin = begin + np.arange(site.size).reshape(site.shape), begin + site.size
        if site.name in space.simplexes:
            own = own.reshape(-1, space.simplexes[site.name] - 1)
            own, extra = np.column_stack([own, extra + np.arange(len(own))]), extra + len(own)
            own = own.reshape(*site.shape[:-1], -1) if site.shape[-1] == own.shape[1] - 1 else own
        places[site.name] = own
    return places


def _by_shape(arrays: list[np.ndarray]) -> Iterator[tuple[int, Axes]]:
    """Guess from sites that have an axis of the same length. A transition matrix has two."""
    for parts in sorted({length for array in arrays for length in array.shape if length > 1}):
        axes = [
            (i, axis) for i, array in enumerate(arrays) for axis, length in enumerate(array.shape) if length == parts
        ]
        least = 1 if len(axes) <= MOST_AXES else len(axes) - 2
        for count in range(len(axes), least - 1, -1):
            for chosen in itertools.islice(itertools.combinations(axes, count), 2**MOST_AXES):
                which = [tuple(axis for at, axis in chosen if at == i) for i in range(len(arrays))]
                yield parts, [(array, own) for array, own in zip(arrays, which, strict=True) if own]


def _flat(dim: int) -> Iterator[tuple[int, Axes]]:
    """Guess from arrays of ``[parts, width]`` end to end, with shared parameters before or after them."""
    for parts in range(2, dim + 1):
        for fields in range(1, dim // parts + 1):
            cuts = [(), tuple(range(1, fields))]  # part by part, and parameter by parameter
            shared = dim - parts * fields
            if shared <= MOST_SHARED and fields <= MOST_FIELDS:
                cuts = [cut for n in range(fields) for cut in itertools.combinations(range(1, fields), n)]
            for begin in range(shared + 1 if shared <= MOST_SHARED else 0):
                for cut in cuts:
                    pieces = np.split(begin + np.arange(parts * fields), [parts * at for at in cut])
                    yield parts, [(piece.reshape(parts, -1), (0,)) for piece in pieces]
