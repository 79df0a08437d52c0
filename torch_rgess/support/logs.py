"""Sums of numbers that are held as logs, without a CPU's slow path for an ``exp`` that underflows."""

from torch import Tensor


def relative_exp(log_ratios: Tensor) -> Tensor:
    """exp of log-ratios to a maximum. The clamp is far below rounding error."""
    return log_ratios.clamp_min(-80.0).exp_()


def log_total(log_terms: Tensor, axis: int = 0) -> Tensor:
    top = log_terms.detach().amax(axis, keepdim=True)
    return relative_exp(log_terms - top.nan_to_num(0.0, 0.0, 0.0)).sum(axis).log() + top.squeeze(axis)
