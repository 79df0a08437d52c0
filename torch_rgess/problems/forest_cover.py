"""The paper's logistic regression on UCI's Covertype data."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..data.source import opened
from ..data.text import Text
from ..errors import InputError
from .base import Problem, normal_start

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


def covtype_split(path: str | Path | None, split_seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The training and test rows of the paper's protocol, each row's 9 features multiplied by its class as ±1."""
    if path is None or not Path(path).is_file():
        raise InputError(
            f"The CoverType data {'is not given' if path is None else f'is not at {path}'}. {COVTYPE_SOURCE}"
        )
    with opened(Path(path)) as source:
        lines = [line.rstrip("\n") for line in Text(source).lines() if line.strip(' \t,;"\n')]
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

    options = {"dim": 9, "init": normal_start(0.0, 5.0, 9, like), "names": COVTYPE_FEATURES}
    return Problem(lambda beta: logsigmoid(beta @ design).sum(1), options, remark)
