"""The signed permutation that takes one maximum to another, whatever the layout of the parameters.

Entries are first matched by size. That leaves ties, as between the weights of equal clusters. To break them, each class
of entries is given a new value, the same at both maxima, and one entry at a time is moved: entries that correspond
change the log-density alike. This is colour refinement, with the target as the graph.
"""

import numpy as np
import torch
from torch import Tensor

from ...support.randomness import uniform
from .trial import Trial

SLACK = 4.0  # sizes are one class if they differ by less than this many times the maxima' own disagreement
DRIFTS = (0.03, 0.3, 1.0)  # how far the classes' values go from the maximum toward a start, in a round's three tries
MAX_ROUNDS = 64


def matched(trial: Trial, first: Tensor, second: Tensor) -> Tensor | None:
    """``[size]``: a symmetry that takes ``first`` to ``second``, both in y, if one is found."""
    size, values = len(first), torch.cat([first, -first, second, -second]).cpu().numpy()
    ordered = np.sort(values.reshape(2, -1))
    gaps, error = np.diff(ordered.mean(0)), np.abs(ordered[0] - ordered[1]).max()
    ranks = np.argsort(np.argsort(values.reshape(2, -1), kind="stable"), kind="stable")
    # [maximum, entry of [y, -y]]
    colours = np.concatenate([[0], np.cumsum(gaps > SLACK * error + 1e-9 * np.abs(ordered).max())])[ranks]
    for _ in range(MAX_ROUNDS):
        element = _pairing(colours, values.reshape(2, -1))
        if (np.sort(element % size) == np.arange(size)).all() and trial.holds(first.new_tensor(element).long()[None]):
            return first.new_tensor(element).long()
        if colours.max() + 1 == 2 * size:
            return None
        finer = _refined(trial, colours, values[: 2 * size])
        if finer.max() == colours.max():  # nothing tells them apart, so any pair will do
            marks, at = np.zeros_like(colours), np.flatnonzero(np.bincount(colours[1])[colours[1, :size]] > 1)[0]
            marks[0, element[at]] = marks[1, at] = 1
            finer = _combined(colours, marks)
        if (np.sort(finer[0]) != np.sort(finer[1])).any():
            return None
        colours = finer
    return None


def _pairing(colours: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An entry of the first maximum for each of the second, within its class; itself wherever it can be."""
    size, element = colours.shape[1] // 2, np.empty(colours.shape[1], dtype=int)
    moves = colours[0] != colours[1]
    sources, places = (np.lexsort((np.arange(2 * size) % size, moves, each)) for each in colours)
    element[places] = sources
    return element[:size]


def _refined(trial: Trial, colours: np.ndarray, values: np.ndarray) -> np.ndarray:
    size, like = colours.shape[1] // 2, trial.starts
    sides, entries = np.nonzero(np.bincount(colours[0])[colours] > 1)
    delegate = np.unique(colours[0], return_index=True)[1]  # an entry of each class
    opposite = colours[0, (delegate + size) % (2 * size)]
    finer = colours
    for drift in DRIFTS:
        rows = (len(like) * uniform((2,), like, trial.generator)).long()
        toward, aside = torch.cat([like[rows], -like[rows]], 1).cpu().numpy()[:, delegate]
        # A class and its negative must stay each other's negative, so one of the two speaks for both.
        speaks = np.where(delegate < delegate[opposite], 1, 0)
        level = speaks * (values[delegate] + drift * (toward - values[delegate]))
        level = level - level[opposite]
        y, own = level[colours[sides, :size]], colours[sides, entries]
        y[np.arange(len(y)), entries % size] = (level + drift * (aside - level))[own] * np.where(entries < size, 1, -1)
        signatures = np.zeros(colours.shape)
        signatures[sides, entries] = trial.at(like.new_tensor(y)).clamp_min(-1e30).cpu().numpy()
        order = np.argsort(signatures, None)
        ordered, marks = signatures.ravel()[order], np.empty(colours.size, dtype=int)
        marks[order] = np.concatenate([[0], np.cumsum(np.diff(ordered) > trial.rounding(np.abs(ordered[1:])))])
        finer = _combined(finer, marks.reshape(colours.shape))
    return finer


def _combined(colours: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Classes split by an entry's mark and by that of its negative."""
    keys = np.stack([colours, marks, np.roll(marks, colours.shape[1] // 2, 1)], -1).reshape(-1, 3)
    return np.unique(keys, axis=0, return_inverse=True)[1].reshape(colours.shape)
