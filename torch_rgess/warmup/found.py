"""The components that the searches have found."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..mixtures.mixture import Mixture, concatenate
from ..support.trees import portable


@portable
@dataclass(frozen=True)
class Found:
    mixture: Mixture  # weighted by estimated mass
    hits: Tensor  # [K, witnesses] how often each independent search arrived at each component


def joined(found: Found | None, mixture: Mixture, hits: Tensor) -> Found:
    if found is None:
        return Found(mixture, hits)
    return Found(concatenate([found.mixture, mixture], [1.0, 1.0]), torch.block_diag(found.hits, hits))
