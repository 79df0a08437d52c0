"""Whether a run agrees with the truth, within the Monte Carlo error of both.

Every check but the evidence's is of the share of the draws in a set: below a true quantile, or in one of the parts that
tell the modes apart. A share's effective size is the smaller of the ESS that the run reports and what the spread
between its chains shows. Its score is the signed root of the binomial likelihood ratio, which holds in the tails too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, rel_entr

from .families.case import Case

LEVELS = np.array([0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
CHANCE = 1e-3  # that an exact sampler with honest errors fails any check of a target
LEAST_ESS = 400  # below it, the tolerances are too wide to call a run right
ROUNDING = 1e-3  # of the log evidence, from the target's own constants in float32
ROWS = 2048

RIGHT, FLAGGED, FALSE_ALARM, WRONG, NO_ANSWER = OUTCOMES = (
    "right", "flagged", "false alarm", "wrong but converged", "no answer",
)  # fmt: skip


class Truth(NamedTuple):
    quantiles: list[list[float]]  # [dim, levels]
    masses: list[float]
    size: float  # the effective number of draws behind those
    log_evidence: float
    evidence_error: float


def truth_of(case: Case, seed: int = 0) -> Truth:
    x, log_evidence, weights, error = case.reference(np.random.default_rng(seed))
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights
    quantiles = []
    for column in x.T:
        order = column.argsort()
        quantiles.append(column[order[np.searchsorted(weights[order].cumsum(), LEVELS)]].tolist())
    masses = sum(weights[at : at + ROWS] @ case.membership(x[at : at + ROWS]) for at in range(0, len(x), ROWS))
    return Truth(quantiles, masses.tolist(), float(1 / (weights @ weights)), float(log_evidence), error)


def judged(result: Any, case: Case, truth: Truth) -> dict[str, Any]:
    """The outcome; and for the quantiles, the masses and the evidence, the worst score and the size of the error."""
    draws, masses = result.draws.numpy(), np.array(truth.masses)
    reported = np.nan_to_num([np.minimum(row["ess_bulk"], row["ess_tail"]) for row in result.summary().values()])
    quantiles = np.array(truth.quantiles)
    below = np.stack([(chain[..., None] < quantiles).mean(0) for chain in draws])
    within = np.stack([case.membership(chain.astype(float)).mean(0) for chain in draws])
    by_quantile = scores(below, LEVELS, reported[:, None], truth.size)
    off, stated = result.log_evidence - truth.log_evidence, result.log_evidence_error
    found = {
        "quantiles": float(by_quantile.max()),
        "masses": float(scores(within, masses, reported.min(), truth.size).max()),
        "evidence": float(np.nan_to_num(abs(off) / math.hypot(stated, truth.evidence_error, ROUNDING), nan=np.inf)),
    }
    limit = -float(ndtri(CHANCE / 2 / (by_quantile.size + len(masses) + 1)))
    failed = [check for check, score in found.items() if score > limit] + ["ESS"] * bool(reported.min() < LEAST_ESS)
    if not failed:
        outcome = RIGHT if result.converged else FALSE_ALARM
    else:
        disowned = failed == ["evidence"] and result.log_evidence_note is not None
        outcome = WRONG if result.converged and not disowned else FLAGGED
    coordinate, level = np.unravel_index(by_quantile.argmax(), by_quantile.shape)
    return {
        "outcome": outcome,
        "failed": failed,
        "scores": found,
        "limit": limit,
        "worst_quantile": [int(coordinate), float(LEVELS[level]), float(below[:, coordinate, level].mean())],
        "quantile_error": float(np.abs(below.mean(0) - LEVELS).max()),
        "mass_error": float(np.abs(within.mean(0) - masses).sum() / 2),
        "evidence_error": off,
        "stated_error": stated,
        "ess": float(reported.min()),
    }


def scores(by_chain: np.ndarray, truth: np.ndarray, reported: Any, truth_size: float) -> np.ndarray:
    """How many standard errors the mean of ``[chains, ...]`` shares is from ``truth``, which is itself an estimate."""
    share, variance = by_chain.mean(0).clip(0, 1), by_chain.var(0, ddof=1) / len(by_chain)
    size = np.maximum(np.minimum(reported, (share * (1 - share) + 1e-12) / (variance + 1e-300)), 1)
    pooled = np.clip((size * share + truth_size * truth) / (size + truth_size), 1e-15, 1 - 1e-15)
    deviance = sum(
        count * (rel_entr(own, pooled) + rel_entr(1 - own, 1 - pooled))
        for count, own in ((size, share), (truth_size, truth.clip(0, 1)))
    )
    return np.sqrt(2 * deviance.clip(0))
