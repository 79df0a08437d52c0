"""What a Pyro model is made of, learned from two ordinary executions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import torch
from pyro.distributions import Delta, ImproperUniform, MaskedDistribution, Unit
from torch import Tensor

from ..errors import InputError
from ..targets.base import Site
from ..targets.interceptors import NanForFailure
from .centring import prior_scale
from .handler import Message, as_value, bijection, execute, has_moving_support, innermost, is_masked_out


@dataclass
class Latent:
    site: Site
    free: Site  # the same site's unconstrained shape
    dtype: torch.dtype
    device: torch.device
    bounded: bool


@dataclass
class Discrete:
    site: Site
    values: Tensor  # [states, *event_shape]
    batch_shape: torch.Size
    depth: int  # how many plates it is in


@dataclass
class Anatomy:
    latents: dict[str, Latent] = field(default_factory=dict)
    discretes: dict[str, Discrete] = field(default_factory=dict)
    derived: list[Site] = field(default_factory=list)
    observed: list[Site] = field(default_factory=list)
    data: dict[str, Tensor] = field(default_factory=dict)
    effects: list[str] = field(default_factory=list)  # the sites whose scale depends on another latent
    flat_priors: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    batch_dims: int = 0  # enumeration goes to the left of these


def dissect(model: Callable[[], Any], dtype: torch.dtype | None, fallback: Tensor) -> Anatomy:
    """``dtype`` overrides each site's own. A flat prior has none, and takes ``fallback``'s dtype and device."""
    anatomy = Anatomy()

    def filler(shift: float, state: int) -> Callable[[Message], Tensor]:
        def fill(msg: Message) -> Tensor:
            name = msg["name"]
            if name not in anatomy.latents and name not in anatomy.discretes:
                if state:
                    raise changed_sites(name)
                _register(anatomy, msg, dtype, fallback)
            if name in anatomy.discretes:
                discrete = anatomy.discretes[name]
                return discrete.values[state].expand(discrete.site.shape)
            latent = anatomy.latents[name]
            return bijection(msg["fn"])(torch.full(latent.free.shape, shift, dtype=latent.dtype, device=latent.device))

        return fill

    with torch.no_grad(), NanForFailure():
        first, second = execute(model, filler(0.3, 0)), execute(model, filler(-0.4, -1))
    if not anatomy.latents:
        raise InputError("The model has no continuous latent site, so there is nothing to sample.")
    for name, site in first.items():
        value_dims = as_value(site["value"]).dim() - site["fn"].event_dim
        anatomy.batch_dims = max(anatomy.batch_dims, len(site["fn"].batch_shape), value_dims)
        inner = innermost(site["fn"])
        if not site["is_observed"]:
            if name not in second:
                raise changed_sites(name)
            if isinstance(inner, ImproperUniform) or is_masked_out(site):
                anatomy.flat_priors.append(name)
        elif isinstance(inner, Delta):
            anatomy.derived.append(describe(site))
        elif not isinstance(inner, Unit):
            anatomy.observed.append(describe(site))
            # An "observation" that moves with the latents, such as a residual, is not data.
            if name in second and _same(site["value"], second[name]["value"]):
                _check_data(site, anatomy)
                anatomy.data[name] = as_value(site["value"]).detach().cpu()
    anatomy.effects = _effects(anatomy, first, second)
    return anatomy


def _effects(anatomy: Anatomy, first: dict[str, Message], second: dict[str, Message]) -> list[str]:
    names = []
    # After a discrete site, a prior may differ between the states that are summed over.
    for name in takewhile(lambda name: name not in anatomy.discretes, first):
        if name in anatomy.latents:
            scales = [prior_scale(sites[name]) for sites in (first, second)]
            if scales[0] is not None and scales[1] is not None and not _same(*scales):
                names.append(name)
    # A single effect makes a funnel too shallow to matter.
    return names if sum(anatomy.latents[name].free.size for name in names) > 1 else []


def changed_sites(name: str) -> InputError:
    return InputError(
        f"The site {name!r} appears or changes shape in some executions of the model and not in others. "
        "The set of sites must be fixed: sample it every time, and use it only where it is needed."
    )


def describe(site: Message, shape: torch.Size | None = None) -> Site:
    sizes = list(as_value(site["value"]).shape if shape is None else shape)
    dims: list[str | None] = [None] * len(sizes)
    # pyro.deterministic counts every axis as an event's; a plate's axis is then found by its size.
    event_dim = 0 if site["infer"].get("_deterministic") else site["fn"].event_dim
    for frame in site["cond_indep_stack"]:
        if frame.vectorized and (axis := len(sizes) + frame.dim - event_dim) >= 0 and sizes[axis] == frame.size:
            dims[axis] = frame.name
    return Site(site["name"], sizes, dims)


def _register(anatomy: Anatomy, msg: Message, dtype: torch.dtype | None, fallback: Tensor) -> None:
    name, distribution = msg["name"], msg["fn"]
    shape = torch.Size(distribution.batch_shape + distribution.event_shape)
    if distribution.support.is_discrete:
        anatomy.discretes[name] = _discrete(msg, shape)
        return
    try:
        transform = bijection(distribution)
    except NotImplementedError:
        raise InputError(
            f"The site {name!r} has support {distribution.support}, which biject_to cannot map to. Reparameterise it."
        ) from None
    try:
        example = distribution.sample()
    except (NotImplementedError, RuntimeError):
        example = fallback
    free = Site(name, list(transform.inverse_shape(shape)))
    probe = torch.full(free.shape, 7.0, dtype=dtype or example.dtype, device=example.device)
    bounded = not torch.equal(transform(probe), probe)
    anatomy.latents[name] = Latent(describe(msg, shape), free, probe.dtype, probe.device, bounded)


def _discrete(msg: Message, shape: torch.Size) -> Discrete:
    name, distribution = msg["name"], msg["fn"]
    plates = {frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized}
    loose = any(size > 1 and -axis not in plates for axis, size in enumerate(reversed(distribution.batch_shape), 1))
    if loose or (not distribution.has_enumerate_support and innermost(distribution).has_enumerate_support):
        raise InputError(
            f"The discrete site {name!r} holds several values outside any plate, so it cannot be summed out. "
            "Declare its axes with pyro.plate, in place of to_event or expand."
        )
    try:
        values = distribution.enumerate_support(expand=False)
    except NotImplementedError:
        raise InputError(
            f"The discrete site {name!r} ({type(innermost(distribution)).__name__}) has an unbounded or uneven set "
            "of values, so it cannot be summed out. Truncate it to a Categorical, or marginalise it in the model."
        ) from None
    values = values.reshape(len(values), *distribution.event_shape)
    return Discrete(describe(msg, shape), values, distribution.batch_shape, len(plates))


def _same(first: Any, second: Any) -> bool:
    first, second = as_value(first), as_value(second)
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())


def _check_data(site: Message, anatomy: Anatomy) -> None:
    """The one check of Pyro's validation that the data alone can fail; validation is off from here on."""
    distribution = site["fn"]
    masked = site["mask"] is not None or _has_mask(distribution)
    if masked or has_moving_support(distribution):
        return
    try:
        inside = distribution.support.check(as_value(site["value"]))
    except (NotImplementedError, ValueError):
        return
    if not inside.all():
        message = (
            f"The data observed at site {site['name']!r} has {int((~inside).sum())} value(s) that are NaN or outside "
            f"the distribution's support, {distribution.support}. Correct them, or mask them out."
        )
        if not distribution.log_prob(site["value"]).isfinite().all():
            raise InputError(message)
        anatomy.cautions.append(message)  # such as fractional counts, which may be meant


def _has_mask(distribution: Any) -> bool:
    return isinstance(distribution, MaskedDistribution) or (
        hasattr(distribution, "base_dist") and _has_mask(distribution.base_dist)
    )
