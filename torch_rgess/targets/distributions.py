"""A distribution's log-density with -inf outside its support, element by element.

torch's own validation raises for a whole batch, knows nothing of masks, and stops at a transform's declared range.
Without it, many densities are finite where they should be zero.
"""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from ..support.devices import device_of
from ..support.randomness import borrowed, make_generator

SLACK = 1e-6  # over a parameter's upper bound, for probabilities whose sum was rounded


def log_density(distribution: Any, value: Any, known_inside: bool = False, parameters: bool = False) -> Tensor:
    """The log-density of each element, with -inf outside the support.

    ``known_inside``: the value was checked against any fixed support. ``parameters``: check their ranges too.
    """
    if (name := _wrapped(distribution)) is not None:
        # Its own log_prob does the rest, and so a mask hides what the check finds.
        changed = isinstance(distribution, TransformedDistribution | MixtureSameFamily)
        wrapper = copy.copy(distribution)
        setattr(wrapper, name, _Checked(getattr(distribution, name), known_inside and not changed, parameters))
        log_prob = wrapper.log_prob(value)
        if isinstance(distribution, TransformedDistribution):
            log_prob = _within_ranges(distribution, value, log_prob)
        return log_prob
    log_prob = distribution.log_prob(value)
    if (support := _support(distribution)) is not None and (not known_inside or has_tensor_bounds(support)):
        log_prob = _where(support.check(value), log_prob)
    for name, constraint in _parameter_ranges(distribution).items() if parameters else ():
        log_prob = _where(_in_range(getattr(distribution, name), constraint), log_prob)
    return log_prob


class _Checked:
    """Stands for a distribution inside another."""

    def __init__(self, distribution: Any, *options: bool) -> None:
        self._distribution, self._options = distribution, options

    def __getattr__(self, name: str) -> Any:
        return getattr(self._distribution, name)

    def log_prob(self, value: Any) -> Tensor:
        return log_density(self._distribution, value, *self._options)


def _wrapped(distribution: Any) -> str | None:
    """The attribute that holds the distribution to which this one leaves its support, if there is one."""
    if isinstance(distribution, MixtureSameFamily):
        return "_component_distribution"
    if isinstance(distribution, TransformedDistribution):
        own_support = type(distribution).support is not TransformedDistribution.support
        return "base_dist" if type(distribution).__name__ == "FoldedDistribution" or not own_support else None
    return "base_dist" if isinstance(distribution, Independent) or hasattr(distribution, "_mask") else None


def _within_ranges(distribution: TransformedDistribution, value: Tensor, log_prob: Tensor) -> Tensor:
    """Whether values lie in the transforms' ranges. Some inverses, such as the logistic's, clamp one that does not."""
    transforms = list(distribution.transforms)
    while transforms and not all(_is_everything(each.codomain) for each in transforms):
        transform = transforms.pop()
        if _has_bounds(transform.codomain):
            inside, extra = (
                transform.codomain.check(value),
                len(distribution.event_shape) - transform.codomain.event_dim,
            )
            log_prob = _where(inside.flatten(-extra).all(-1) if extra > 0 else inside, log_prob)
        value = transform.inv(value)
    return log_prob


def _support(distribution: Any) -> Any:
    """The support, if it is a range. A matrix outside its own gives NaN, and a simplex is only ever nearly one."""
    try:
        return distribution.support if _has_bounds(distribution.support) else None
    except (NotImplementedError, AttributeError):
        return None


def _parameter_ranges(distribution: Any) -> dict[str, Any]:
    """The constraints on the parameters that it was given, and not on those that it would derive."""
    try:
        ranges = dict(distribution.arg_constraints)
    except (NotImplementedError, AttributeError):
        return {}
    derived = torch.distributions.utils.lazy_property
    given = [
        name
        for name in ranges
        if name in vars(distribution) or not isinstance(getattr(type(distribution), name, None), derived)
    ]
    return {name: ranges[name] for name in given if _has_bounds(ranges[name]) or ranges[name] is constraints.simplex}


def _in_range(values: Any, constraint: Any) -> Tensor:
    """Whether values are in a range, ends included, whole or not: the density is defined wherever it is finite."""
    inner, values = _innermost(constraint), torch.as_tensor(values)
    inside = values >= getattr(inner, "lower_bound", 0 if inner is constraints.simplex else -torch.inf)
    inside = inside & (values <= getattr(inner, "upper_bound", torch.inf) + SLACK)
    return inside.flatten(-constraint.event_dim).all(-1) if constraint.event_dim else inside


def _where(inside: Tensor, log_prob: Tensor) -> Tensor:
    sizes = zip(reversed(inside.shape), reversed(log_prob.shape), strict=False)
    fits = inside.dim() <= log_prob.dim() and all(size in (1, other) for size, other in sizes)
    return torch.where(inside if fits else inside.all(), log_prob, -torch.inf)


def _innermost(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _has_bounds(constraint: Any) -> bool:
    return any(hasattr(_innermost(constraint), bound) for bound in ("lower_bound", "upper_bound"))


def _is_everything(constraint: Any) -> bool:
    return _innermost(constraint) is constraints.real


def has_tensor_bounds(constraint: Any) -> bool:
    """Whether a support's bounds are tensors, such as a latent could set."""
    return any(isinstance(getattr(_innermost(constraint), end, None), Tensor) for end in ("lower_bound", "upper_bound"))


def unvalidated(distribution: Distribution) -> Distribution:
    """A copy that checks nothing itself, which would raise for a whole batch and make a GPU wait."""
    twin = copy.copy(distribution)
    inner = {name: unvalidated(each) for name, each in vars(twin).items() if isinstance(each, Distribution)}
    vars(twin).update(inner, _validate_args=False)
    return twin


def example_draws(distribution: Distribution, *shape: int) -> Tensor:
    """Draws that leave torch's global streams as they were, and open no GPU but the distribution's own."""
    with borrowed(make_generator(0, device_of(distribution))):
        return distribution.sample(torch.Size(shape))
