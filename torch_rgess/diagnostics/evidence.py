"""The log evidence, by importance sampling from the jumps' proposals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.trees import portable

TAIL = 1024  # the largest weights, kept for the Pareto fit


@portable
@dataclass(frozen=True)
class Weights:
    """Running sums of importance weights π/q."""

    count: int
    log_sum: Tensor
    log_square_sum: Tensor
    largest: Tensor  # log weights as they were drawn, in descending order
    log_most: Tensor  # the largest term of the sum

    @classmethod
    def of(cls, log_weights: Tensor, measured: Tensor | None = None) -> "Weights":
        """The sums of these log weights.

        ``measured`` has the outstanding ones set to the mass around them. It serves the sums, and never the tail.
        """
        drawn, summed = (
            each.masked_fill(each.isnan(), -torch.inf)
            for each in (log_weights, log_weights if measured is None else measured)
        )
        largest = drawn.topk(min(TAIL, len(drawn))).values
        return cls(len(drawn), summed.logsumexp(0), (2 * summed).logsumexp(0), largest, summed.max())

    def __add__(self, other: "Weights") -> "Weights":
        largest = torch.cat([self.largest, other.largest]).sort(descending=True).values[:TAIL]
        sums = self.log_sum.logaddexp(other.log_sum), self.log_square_sum.logaddexp(other.log_square_sum)
        return Weights(self.count + other.count, *sums, largest, self.log_most.maximum(other.log_most))


@portable
@dataclass(frozen=True)
class Evidence:
    value: float = math.nan
    error: float = math.nan  # its standard error
    pareto_k: float = math.nan
    largest_share: float = math.nan  # of the total weight, held by one proposal
    note: str | None = None  # why it is undefined or unreliable
    unreliable: bool = False


def estimate(weights: Weights) -> Evidence:
    if not weights.log_sum.isfinite():
        return Evidence(note="undefined, since no proposal fell inside the support")
    # By the delta method, the variance of log(mean w) is Σw²/(Σw)² - 1/n.
    concentration = math.exp(float(weights.log_square_sum - 2 * weights.log_sum))
    error = math.sqrt(max(concentration - 1 / weights.count, 0.0))
    share = math.exp(float(weights.log_most - weights.log_sum))
    tail = math.ceil(min(weights.count / 5, 3 * math.sqrt(weights.count)))
    k = pareto_k(weights.largest[: tail + 1])
    # A steep tail among weights that are all near the mean is harmless; here one weight must stand out as well.
    unreliable = (k > 0.7 and share > max(1e-3, 10 / weights.count)) or concentration > 1 / 100
    note = f"unreliable, since a few proposals hold much of the weight (Pareto k = {k:.2f})" if unreliable else None
    return Evidence(float(weights.log_sum) - math.log(weights.count), error, k, share, note, unreliable)


def pareto_k(largest: Tensor) -> float:
    """The tail's shape above the last of these descending log weights (Zhang and Stephens 2009, as in PSIS).

    Pyro has this fit too, but importing Pyro resets torch's validation flag, which a run must leave alone.
    """
    weights = (largest - largest[0]).exp()
    excess = (weights[:-1] - weights[-1]).flip(0)
    excess = excess[excess > 0]
    count = len(excess)
    if count < 5:
        return math.nan
    size = 30 + int(math.sqrt(count))
    steps = torch.arange(size, dtype=excess.dtype, device=excess.device) + 0.5
    rates = (1 - (size / steps).sqrt()) / (3 * excess[int(count / 4 + 0.5) - 1]) + 1 / excess[-1]
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    rate = (count * ((-rates / shapes).log() - shapes - 1)).softmax(0) @ rates
    return (count * float((-rate * excess).log1p().mean()) + 5) / (count + 10)  # with PSIS's weak prior at ½
