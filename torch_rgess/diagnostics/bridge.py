"""The log evidence by bridge sampling (Meng and Wong 1996), for runs whose jumps are too poor for importance sampling.

With R = π/q and σ the logistic function, Z = c · E_q σ(log R - log c) / E_π σ(log c - log R) for any c, and c = Z is
best. The terms are bounded, so the estimate has a finite variance however light the mixture's tails are.
"""

import math

import torch
from torch import Tensor

from ..support.sums import sum_by
from .evidence import Evidence

BATCHES, LEAST_BATCHES = 32, 4  # of neighbouring chains, whose scatter gives the error
LEAST_TERMS = 50  # the effective number on each side, below which the error itself is a guess
LARGEST_ERROR = 0.25


def bridge_sums(log_r: Tensor, offer_log_r: Tensor, pivot: float) -> Tensor:
    """The bridge's sums Σ σ and Σ σ² over the proposals and the draws, ``[BATCHES, 2, 2]``."""
    terms = torch.stack([offer_log_r - pivot, pivot - log_r], 2).sigmoid().nan_to_num(0.0)
    chains = terms.shape[1]
    batch = torch.arange(chains, device=terms.device) * min(BATCHES, chains) // chains
    return sum_by(batch, torch.stack([terms.sum(0), terms.square().sum(0)], 2), BATCHES)


def bridged(sums: Tensor, pivot: float) -> Evidence:
    totals, squares = sums.sum(0).T
    terms = float((totals.square() / squares).nan_to_num(0.0).min())
    if terms == 0:
        return Evidence(note="undefined, since the mixture and the draws do not overlap")
    # By the delta method, each batch adds the difference between its shares of the two totals.
    shares = (sums[..., 0] / totals)[sums[..., 0].sum(1) > 0]
    scatter = float((shares[:, 0] - shares[:, 1]).square().sum()) * len(shares) / max(len(shares) - 1, 1)
    error, note = math.sqrt(scatter), None
    if terms < LEAST_TERMS or error > LARGEST_ERROR:
        error, note = math.nan, "unreliable, since the mixture and the draws hardly overlap"
    elif len(shares) < LEAST_BATCHES:
        error, note = math.nan, f"unreliable, since its error cannot be told from under {LEAST_BATCHES} chains"
    return Evidence(pivot + float(totals[0].log() - totals[1].log()), error, note=note, unreliable=note is not None)
