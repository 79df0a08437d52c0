"""From what the user passed to ``sample`` to a target on a device."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import InputError, check_count
from ..options import MAX_DIM
from ..support.devices import check_device, check_dtype
from ..support.precision import in_double, loses_digits, needs_double
from ..support.randomness import make_generator
from .base import Target
from .black_box import BlackBoxTarget, NumpyTarget
from .bounds import Box, check_bounds
from .distributions import example_draws
from .function import FunctionTarget, GaussianPriorTarget
from .placing import CPU, placed, preferred
from .priors.prior import Parts, Prior, read_prior
from .sites import Site
from .vetting import ABOUT_DTYPES


class Float32First(NamedTuple):
    """A target whose draws are float64, though it is evaluated in float32 for as long as that is accurate."""

    source: Any


def bind(
    source: Any,
    dim: int | None,
    init: Any,
    bounds: Any,
    periodic: Sequence[int] | None,
    names: Sequence[str] | None,
    device: str | torch.device | None,
    dtype: torch.dtype | None,
    prior: Any = None,
) -> Target:
    """Check the arguments of ``sample`` that describe the target, and build it on a device."""
    check_dtype(dtype)
    check_count("dim", dim, optional=True, most=MAX_DIM)
    chosen = None if device is None else check_device(device)
    if lowered := isinstance(source, Float32First):
        source, dtype = source.source, None
    if type(source).__module__.startswith("pymc."):
        raise InputError("Wrap a PyMC model in rg.PyMCTarget(model).")
    if hasattr(source, "bind_model"):
        if bounds is not None or periodic is not None or names is not None:
            raise InputError("A model's sites give its supports and names. Drop bounds, periodic and names.")
        if prior is not None:
            raise InputError("A model holds its own priors. Drop prior.")
        target = source.bind_model(chosen, dtype)
        size = target.columns.size
        check_count("the model's dimension", size, most=MAX_DIM)
        if dim not in (None, size):
            raise InputError(f"dim is {dim}, but the model's latent sites hold {size} numbers. Leave dim out.")
    else:
        parts = None if prior is None else _prior(source, prior, dim, bounds, periodic, names)
        dim = _dimension(source, dim, init, bounds, names) if parts is None else parts.dim
        check_count("dim", dim, most=MAX_DIM)
        make = partial(_function, source, dim, bounds, periodic, _sites(names, dim, parts), parts)
        seen = init if parts is None else _draws_of(parts, periodic)
        far = dtype != torch.float32 and _is_far(check_bounds(bounds, dim), seen)

        def on(device: torch.device) -> Target:
            doubled = _doubled(make(device, torch.float64)) if far else None
            return doubled or make(device, dtype or _dtype(source, None if lowered else init))

        device = chosen or (CPU if isinstance(source, NumpyTarget) else preferred(_example(seen)))
        target = placed(on, device, named=chosen is not None)
    _check_init(init, target.columns.size)
    if lowered:
        target.return_draws_in(torch.float64)
    return target


def as_init(init: Any) -> Tensor | Distribution | None:
    if init is None or isinstance(init, Tensor | Distribution):
        return init
    if np.ma.is_masked(init):
        raise InputError("init has masked values. Fill them in, or leave those rows out.")
    if isinstance(init, np.ndarray | list | tuple):
        try:
            given, precise = (torch.as_tensor(init, dtype=dtype, device="cpu") for dtype in (None, torch.float64))
            return precise if loses_digits(precise) else given
        except (TypeError, ValueError):
            pass
    raise InputError(f"init must be a [num_chains, dim] tensor or a torch distribution; got {type(init).__name__}.")


def _prior(source: Any, prior: Any, dim: int | None, bounds: Any, periodic: Any, names: Any) -> Parts:
    if bounds is not None:
        raise InputError("A prior gives its own support. Drop bounds, and narrow the prior if it is too wide.")
    if isinstance(source, GaussianPriorTarget):
        raise InputError("A GaussianPriorTarget holds its own prior. Drop prior, or pass the log-likelihood itself.")
    dim = len(names) if dim is None and isinstance(names, list | tuple) else dim
    return read_prior(prior, dim, periodic, in_torch=not isinstance(source, NumpyTarget))


def _draws_of(parts: Parts, periodic: Any) -> Tensor:
    prior = Prior(parts.parts, periodic, parts.device, torch.float64)
    return prior.forward(prior.starts(8, make_generator(0, parts.device)))[0]


def _sites(names: Any, dim: int, parts: Parts | None) -> list[Site] | None:
    named = None if parts is None else parts.sites
    if names is None:
        return named
    if isinstance(names, str) or len(set(names)) != dim or len(names) != dim:
        raise InputError(f"names must be {dim} different names, one for each coordinate; got {names!r}.")
    sites = [Site(str(name), []) for name in names]
    if named not in (None, sites):
        raise InputError("The prior names the parameters already. Drop names.")
    return sites


def _function(
    source: Any,
    dim: int,
    bounds: Any,
    periodic: Any,
    sites: list[Site] | None,
    parts: Parts | None,
    device: torch.device,
    dtype: torch.dtype,
) -> FunctionTarget:
    box = Box(bounds, periodic, dim, device, dtype) if parts is None else Prior(parts.parts, periodic, device, dtype)
    if isinstance(source, NumpyTarget):
        return BlackBoxTarget(source, box, dtype, sites)
    if isinstance(source, GaussianPriorTarget):
        if bounds is not None or dim != source.prior.dim:
            raise InputError(
                f"This GaussianPriorTarget covers all of its {source.prior.dim} axes. Drop dim and bounds."
            )
        return FunctionTarget(source.log_likelihood, box, dtype, sites, source.prior.to(device))
    if not callable(source):
        raise InputError(f"The target must be a function, a PyroTarget or a NumpyTarget; got {type(source).__name__}.")
    return FunctionTarget(source, box, dtype, sites)


def _dimension(source: Any, dim: int | None, init: Any, bounds: Any, names: Any) -> int:
    if dim is not None:
        return dim
    if isinstance(source, GaussianPriorTarget):
        return source.prior.dim
    if isinstance(init, Tensor) and init.dim() == 2:
        return init.shape[1]
    if isinstance(init, Distribution) and len(shape := init.batch_shape + init.event_shape) == 1:
        return shape[0]
    for each in (bounds, names):
        if hasattr(each, "__len__"):
            return len(each)
    raise InputError("Give the number of coordinates: rg.sample(log_prob, dim). For a model, use rg.PyroTarget(model).")


def _example(init: Any) -> Tensor | None:
    return example_draws(init) if isinstance(init, Distribution) else init


def _dtype(source: Any, init: Any) -> torch.dtype:
    if isinstance(source, NumpyTarget):
        return torch.float64  # NumPy's own default
    example = _example(init)
    if example is not None and example.dtype in (torch.float32, torch.float64):
        return example.dtype
    return torch.get_default_dtype()


def _is_far(bounds: list[tuple[float, float]], init: Any) -> bool:
    """Whether the bounds or the starts lie too far from zero for float32."""
    if isinstance(init, Distribution):
        init = example_draws(init, 8)
    ends = torch.tensor(bounds, dtype=torch.float64, device="cpu").T
    return needs_double(ends) or (init is not None and needs_double(init))


def _doubled(target: FunctionTarget) -> Target | None:
    """The target in float64; None if the function cannot take it. The verdict then says if float32 is too coarse."""
    if isinstance(target, BlackBoxTarget):
        return target
    target.function = in_double(target.function)
    try:
        target.usage.charge(2)
        target.log_prob(target.space.reach.new_zeros(2, target.dim))
    except Exception as error:  # any other fault is left for the first real call
        return None if ABOUT_DTYPES.search(str(error)) else target
    return target


def _check_init(init: Any, size: int) -> None:
    if isinstance(init, Tensor) and (init.dim() != 2 or init.shape[1] != size or len(init) == 0):
        raise InputError(f"init must have shape [num_chains, dim] = [num_chains, {size}]; got {list(init.shape)}.")
    if isinstance(init, Distribution) and list(shape := init.batch_shape + init.event_shape) not in ([], [size]):
        raise InputError(f"The init distribution draws shape {list(shape)}, but dim is {size}: it must draw [{size}].")
