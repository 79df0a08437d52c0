"""The paper's three problems."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, SigmoidTransform, TransformedDistribution
from torch.nn.functional import logsigmoid

from ..errors import InputError, check_amount
from .data_files import read_text

FOUR_MEANS = [[25.0, 50.0], [5.0, 5.0], [50.0, 5.0], [50.0, 50.0]]

# Litter size: the number of litters with 0, 1, 2, ... dead fetuses (Brooks et al. 1997, as tabulated in the paper).
LITTERS = {
    1: [7],
    2: [7],
    3: [6],
    4: [5, 2, 1],
    5: [8, 2, 1, 0, 1, 1],
    6: [8],
    7: [4, 4, 2, 1],
    8: [7, 7, 1],
    9: [8, 9, 7, 1, 1],
    10: [22, 17, 2, 0, 1, 0, 0, 1, 1],
    11: [30, 18, 9, 1, 2, 0, 1, 0, 1],
    12: [54, 27, 12, 2, 1, 0, 2, 1],
    13: [46, 30, 8, 4, 1, 1, 0, 1],
    14: [43, 21, 13, 3, 1, 0, 0, 1, 0, 1],
    15: [22, 22, 5, 2, 1],
    16: [6, 6, 3, 0, 1, 1],
    18: [3, 0, 2, 1],
}
LITTER_CELLS = [(size, dead, count) for size, row in LITTERS.items() for dead, count in enumerate(row) if count]

COVTYPE_FEATURES = [
    "elevation",
    "aspect",
    "slope",
    "water_distance",
    "water_height",
    "road_distance",
    "shade_9am",
    "shade_noon",
    "shade_3pm",
]
COVTYPE_SOURCE = (
    "Download covtype.data.gz from the UCI Machine Learning Repository (Covertype, https://doi.org/10.24432/C50K5N) "
    "and give its place as target.path=..."
)
TRAIN_ROWS, TEST_ROWS = 3000, 1000


class Problem(NamedTuple):
    """A target with the arguments of ``sample`` that belong to it."""

    target: Any
    options: dict[str, Any]
    remark: Callable[[Tensor], str] | None = None  # a closing line, from the posterior mean


def _normal(mean: float, variance: float, dim: int, like: dict[str, Any]) -> Distribution:
    return Independent(Normal(torch.full((dim,), mean, **like), math.sqrt(variance)), 1)


def four_modes(start_mean: float = 5.0, start_variance: float = 5.0, **like: Any) -> Problem:
    """Four Gaussians of variance 10 and weight ¼. The default start is the paper's narrow one, inside one mode."""
    check_amount("target.start_variance", start_variance)
    means = torch.tensor(FOUR_MEANS, **like)

    def log_prob(x: Tensor) -> Tensor:
        squares = (x[:, 0] - means[:, :1]).square() + (x[:, 1] - means[:, 1:]).square()
        return (squares / -20).logsumexp(0) - math.log(4 * 20 * math.pi)

    return Problem(log_prob, {"dim": 2, "init": _normal(start_mean, start_variance, 2, like)})


def litters(**like: Any) -> Problem:
    """γ Binomial(n, μ) + (1 - γ) Binomial(n, v), with uniform priors: without them the logits' density is improper."""
    size, dead, count = torch.tensor([list(map(float, cell)) for cell in LITTER_CELLS], **like).T
    design = torch.stack([torch.ones_like(size), dead, size - dead])
    coefficients = sum(times * math.log(math.comb(n, x)) for n, x, times in LITTER_CELLS)

    def log_prob(p: Tensor) -> Tensor:
        (gamma, mu, v), (not_gamma, not_mu, not_v) = p.log().unbind(1), (-p).log1p().unbind(1)
        first, second = torch.stack([gamma, mu, not_mu], 1) @ design, torch.stack([not_gamma, v, not_v], 1) @ design
        return torch.logaddexp(first, second) @ count + coefficients

    init = TransformedDistribution(_normal(0.0, 5.0, 3, like), SigmoidTransform())
    return Problem(log_prob, {"dim": 3, "init": init, "bounds": [(0, 1)] * 3, "names": ["gamma", "mu", "v"]})


def covtype_split(path: str | Path | None, split_seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The training and test rows of the paper's protocol, each row's 9 features multiplied by its class as ±1."""
    if path is None or not Path(path).is_file():
        raise InputError(
            f"The CoverType data {'is not given' if path is None else f'is not at {path}'}. {COVTYPE_SOURCE}"
        )
    lines = [line for line in read_text(Path(path)).splitlines() if line.strip(' \t,;"')]
    # Copies of the file often have a header, or have been through a spreadsheet.
    start = next((index for index, line in enumerate(lines) if line.lstrip(' \t"')[0].isdigit()), len(lines))
    try:
        delimiter = max(",;\t", key=lines[start].count)
        if lines[start].rstrip(delimiter + " ").count(delimiter) != 54:
            raise ValueError("its first row does not have 55 columns")
        table = np.loadtxt(lines[start:], delimiter=delimiter, usecols=[*range(9), 54], quotechar='"', ndmin=2)
        if not np.isfinite(table).all():
            raise ValueError("it holds NaN or infinity")
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path} is not in UCI's layout of 54 features and a class: {error}. {COVTYPE_SOURCE}"
        ) from None
    table = table[np.isin(table[:, -1], (1, 2))]
    if len(table) < TRAIN_ROWS + TEST_ROWS:
        raise InputError(f"{path} has {len(table)} rows of classes 1 and 2, and 4,000 are needed. {COVTYPE_SOURCE}")
    table = table[np.random.default_rng(split_seed).permutation(len(table))[: TRAIN_ROWS + TEST_ROWS]]
    features = (table[:, :-1] - table[:, :-1].mean(0)) / table[:, :-1].std(0)
    signed = features * (2 * table[:, -1:] - 3)
    return signed[:TRAIN_ROWS], signed[TRAIN_ROWS:]


def maximum_likelihood(signed: np.ndarray) -> np.ndarray:
    """Logistic regression's coefficients, by Newton's method, which needs under ten steps on these data."""
    beta = np.zeros(signed.shape[1])
    for _ in range(25):
        miss = 1 / (1 + np.exp(signed @ beta))
        beta += np.linalg.solve((signed.T * miss * (1 - miss)) @ signed, miss @ signed)
    return beta


def accuracy(signed: np.ndarray, beta: Any) -> float:
    return float((signed @ np.asarray(beta, dtype=np.float64) > 0).mean())


def covtype(path: str | Path | None = None, split_seed: int = 0, **like: Any) -> Problem:
    """Logistic regression of forest cover, class 2 against class 1, with no intercept and a flat prior."""
    train, test = covtype_split(path, split_seed)
    design = torch.tensor(train.T.copy(), **like)

    def remark(mean: Tensor) -> str:
        best = accuracy(test, maximum_likelihood(train))
        return f"Test accuracy: {accuracy(test, mean):.3f} (maximum likelihood on the same split: {best:.3f})"

    options = {"dim": 9, "init": _normal(0.0, 5.0, 9, like), "names": COVTYPE_FEATURES}
    return Problem(lambda beta: logsigmoid(beta @ design).sum(1), options, remark)
