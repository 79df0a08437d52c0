"""A generated target, and independent draws from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

EXACT_DRAWS, EXACT_NUMBERS = 500_000, 2**24


class Reference(NamedTuple):
    """Independent draws: exact ones, or weighted by importance."""

    x: np.ndarray  # [n, dim]
    log_evidence: float
    weights: np.ndarray | None = None  # [n], summing to one
    evidence_error: float = 0.0


def one_part(x: np.ndarray) -> np.ndarray:
    return np.ones((len(x), 1))


@dataclass(frozen=True)
class Case:
    build: Callable[[SimpleNamespace], Callable]  # a backend -> the log-density of [..., dim]
    dim: int
    reference: Callable[[np.random.Generator], Reference]
    membership: Callable[[np.ndarray], np.ndarray] = one_part  # [n, dim] -> [n, parts] that tell the modes apart
    bounds: list[tuple[Any, Any]] | None = None  # with dim, all that the sampler is told
    hides_gradient: bool = False


def exact_count(dim: int) -> int:
    return min(EXACT_DRAWS, EXACT_NUMBERS // dim)


def whole_number(rng: np.random.Generator, low: int, high: int) -> int:
    """From low to high inclusive, evenly on a log scale."""
    return int(log_uniform(rng, low, high + 1))


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def one_hot(labels: np.ndarray, parts: int) -> np.ndarray:
    return labels[:, None] == np.arange(parts)
