"""What a Pyro model is made of, learned from two ordinary executions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import torch
from pyro.distributions import Delta, ImproperUniform, Unit
from torch import Tensor
from torch.distributions import StickBreakingTransform

from ..errors import InputError
from ..support.precision import needs_double
from ..targets.sites import Site
from ..warmup.budget import affords_covariances
from . import bounded_priors
from .centring import prior_scale
from .handler import Message, as_value, execute
from .latent import Latent
from .masks import is_masked_out, mask_of
from .observed import check_data, check_density, has_gaps
from .supports import bijection, innermost, is_angle, support_of

TRIED_STATES = 48  # of the discrete sites, for the widest range that they give another
NO_LATENT = "The model has no continuous latent site, so there is nothing to sample. Give it one, with pyro.sample."


class TooManyValues(InputError):
    """A count's range is wider than any that binding saw."""


@dataclass
class Discrete:
    site: Site
    values: Tensor  # [states, *event_shape]
    batch_shape: torch.Size
    depth: int  # how many plates it is in
    counts: bool = False  # its values are whole numbers up to a bound, which an earlier site may set

    def check_range(self, distribution: Any) -> None:
        if self.counts and (values := _whole_numbers(distribution)) is not None and len(values) > len(self.values):
            raise TooManyValues(
                f"The discrete site {self.site.name!r} can take more values than the {len(self.values)} that it had at "
                "first, so it cannot be summed out. Write it as a Categorical over a fixed set of values."
            )


@dataclass
class Structure:
    """A model's sites by kind, with what is known of their supports, masks and priors."""

    latents: dict[str, Latent] = field(default_factory=dict)
    discretes: dict[str, Discrete] = field(default_factory=dict)
    derived: list[Site] = field(default_factory=list)
    observed: list[Site] = field(default_factory=list)
    data: dict[str, Tensor] = field(default_factory=dict)
    effects: list[str] = field(default_factory=list)  # the sites whose scale depends on another latent
    known_priors: set[str] = field(default_factory=set)  # the latents that ``bounded_priors`` can compute
    flat_priors: list[str] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)
    masks: dict[str, Tensor] = field(default_factory=dict)  # of the continuous latents that are masked in part
    gappy: set[str] = field(default_factory=set)  # the observed sites whose masks hide NaN
    moving: set[str] = field(default_factory=set)  # the latents whose support depends on another
    cautions: list[str] = field(default_factory=list)
    batch_dims: int = 0  # enumeration goes to the left of these
    far: bool = False  # some prior lies too far from zero for float32
    masked: bool = False  # some latent site has a mask

    @property
    def dtype(self) -> torch.dtype:
        return widest([latent.dtype for latent in self.latents.values()])


def widest(dtypes: list[torch.dtype]) -> torch.dtype:
    return max(dtypes, key=lambda dtype: dtype.itemsize)


def inspect_model(model: Callable[[], Any], dtype: torch.dtype | None, fallback: Tensor) -> Structure:
    """Run the model twice, and sort its sites by kind.

    ``dtype`` overrides each site's own. A flat prior has none, and takes ``fallback``'s dtype and device.
    """
    structure = Structure()

    def filler(shift: float, state: int | None) -> Callable[[Message], Tensor]:
        """With no ``state``, each discrete site takes its first value, its last, or any."""

        def fill(msg: Message) -> Tensor:
            name = msg["name"]
            if name not in structure.latents and name not in structure.discretes:
                if state != 0:
                    raise changed_sites(name)
                _register(structure, msg, dtype, fallback)
            if name in structure.discretes:
                discrete = structure.discretes[name]
                _widen(discrete, msg["fn"])
                index = (
                    [0, -1, int(torch.randint(len(discrete.values), ()))][int(torch.randint(3, ()))]
                    if state is None
                    else state
                )
                return discrete.values[index].expand(discrete.site.shape)
            value = _probe(structure.latents[name], msg, shift)
            msg["given"] = value.clone()
            return value

        return fill

    first, second = execute(model, filler(0.3, 0)), execute(model, filler(-0.4, -1))
    if not structure.latents:
        raise InputError(NO_LATENT)
    # A count's range may depend on earlier discrete sites. The reference refuses a model if this misses the widest.
    if any(each.counts for each in list(structure.discretes.values())[1:]):
        for _ in range(TRIED_STATES):
            execute(model, filler(0.3, None), until=structure.discretes)
    for name, site in first.items():
        if not site["is_observed"] and name not in second:
            raise changed_sites(name)
        (_add_observed if site["is_observed"] else _add_unobserved)(structure, site, second.get(name))
        value_dims = as_value(site["value"]).dim() - site["fn"].event_dim
        structure.batch_dims = max(structure.batch_dims, len(site["fn"].batch_shape), value_dims)
    structure.effects = _effects(structure, first, second)
    _cut_angles(structure)
    return structure


def _probe(latent: Latent, site: Message, shift: float) -> Tensor:
    return latent.constrain(torch.full(latent.shape, shift, dtype=latent.dtype, device=latent.device), site["fn"])[0]


def _add_unobserved(structure: Structure, site: Message, again: Any) -> None:
    name, mask = site["name"], mask_of(site)
    structure.masked |= mask is not True
    if name not in structure.latents:
        return
    if not _same(site["value"], site["given"]):
        raise InputError(
            f"The model changes the value of site {name!r} in place, so its prior would be taken at the wrong point. "
            "Write `x = x + y` for `x += y`, or change a clone."
        )
    check_density(site)
    if bounded_priors.is_known(site):
        structure.known_priors.add(name)
    inner = innermost(site["fn"])
    if isinstance(inner, ImproperUniform) or is_masked_out(site):
        structure.flat_priors.append(name)
    if isinstance(mask, Tensor):
        if not _same(mask, mask_of(again)):  # wherever it is masked, it has no prior
            structure.flat_priors.append(name)
        elif not mask.all():
            structure.masks[name] = torch.broadcast_to(mask, inner.batch_shape)
    if not _same(_probe(structure.latents[name], again, 0.3), site["value"]):
        structure.moving.add(name)


def _add_observed(structure: Structure, site: Message, again: Message | None) -> None:
    name, inner = site["name"], innermost(site["fn"])
    if isinstance(inner, Unit):
        structure.factors.append(name)
    elif isinstance(inner, Delta):
        structure.derived.append(describe(site))
    else:
        check_density(site)
        structure.observed.append(describe(site))
        # An "observation" that moves with the latents, such as a residual, is not data.
        if again is not None and _same(site["value"], again["value"]):
            structure.cautions += check_data(site)
            structure.data[name] = as_value(site["value"]).detach().cpu()
            structure.gappy |= {name} if has_gaps(site) else set()


def _cut_angles(structure: Structure) -> None:
    """Bound the angles of a model that needs HMC, whose trajectories cannot go round a circle."""
    small = affords_covariances(sum(latent.free.size for latent in structure.latents.values()))
    for name, latent in structure.latents.items():
        if latent.angle is None or small:
            continue
        structure.latents[name] = replace(latent, angle="cut", bounded=True)
        structure.cautions.append(
            f"The circle of {name!r} is cut at ±pi. A mode that lies across the cut is listed as two, and the mean and "
            "sd are not taken across it: shift the angle so that its mass is near 0."
        )


def _effects(structure: Structure, first: dict[str, Message], second: dict[str, Message]) -> list[str]:
    names = []
    # After a discrete site, a prior may differ between the states that are summed over.
    for name in takewhile(lambda name: name not in structure.discretes, first):
        if name in structure.latents:
            scales = [prior_scale(sites[name]) for sites in (first, second)]
            if scales[0] is not None and scales[1] is not None and not _same(*scales):
                names.append(name)
    # A single effect makes a funnel too shallow to matter.
    return names if sum(structure.latents[name].free.size for name in names) > 1 else []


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


def _register(structure: Structure, msg: Message, dtype: torch.dtype | None, fallback: Tensor) -> None:
    name, distribution = msg["name"], msg["fn"]
    shape = torch.Size(distribution.batch_shape + distribution.event_shape)
    try:
        support = support_of(distribution)
    except NotImplementedError:
        kind = type(innermost(distribution)).__name__
        raise InputError(f"The site {name!r} ({kind}) declares no support. Give its class a `support`.") from None
    if support.is_discrete:
        structure.discretes[name] = _discrete(msg, shape)
        return
    try:
        transform = bijection(distribution)
    except NotImplementedError:
        raise InputError(
            f"The site {name!r} has support {support}, which biject_to cannot map to. Reparameterise it; for a "
            "sphere, use a ProjectedNormal with ProjectedNormalReparam."
        ) from None
    try:
        examples = distribution.sample((8,))
        structure.far |= needs_double(examples)
    except (NotImplementedError, RuntimeError, TypeError, ValueError):
        examples = _one_draw(distribution, fallback)
    free = torch.Size(transform.inverse_shape(shape))
    probe = torch.full(free, 7.0, dtype=dtype or examples.dtype, device=examples.device)
    fixed = torch.zeros(shape, dtype=torch.bool, device=probe.device)
    if len(shape) and (free != shape or support.event_dim > 1):
        ends = torch.stack([transform(torch.rand_like(probe) - 0.5) for _ in range(4)])
        fixed = ends.amax(0) - ends.amin(0) <= 16 * torch.finfo(probe.dtype).eps * ends.abs().amax(0)
        fixed &= (ends[0] == 0) | ((ends[0] - 1).abs() < 1e-4)  # and not merely too far from zero to move
    bounded, simplex = not transform(probe).equal(probe), isinstance(transform, StickBreakingTransform)
    latent = Latent(describe(msg, shape), free, probe.dtype, probe.device, bounded, fixed, simplex)
    structure.latents[name] = replace(latent, angle="whole") if is_angle(distribution) else latent


def _one_draw(distribution: Any, fallback: Tensor) -> Tensor:
    try:
        return distribution.sample()
    except (NotImplementedError, RuntimeError):
        return fallback


def _discrete(msg: Message, shape: torch.Size) -> Discrete:
    name, distribution = msg["name"], msg["fn"]
    plates = {frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized}
    loose = any(size > 1 and -axis not in plates for axis, size in enumerate(reversed(distribution.batch_shape), 1))
    if loose or (not distribution.has_enumerate_support and innermost(distribution).has_enumerate_support):
        raise InputError(
            f"The discrete site {name!r} holds several values outside any plate, so it cannot be summed out. "
            "Declare its axes with pyro.plate, in place of to_event or expand."
        )
    if (values := _whole_numbers(distribution)) is not None:
        return Discrete(describe(msg, shape), values, distribution.batch_shape, len(plates), counts=True)
    try:
        values = distribution.enumerate_support(expand=False)
    except NotImplementedError:
        raise InputError(
            f"The discrete site {name!r} ({type(innermost(distribution)).__name__}) has an unbounded or uneven set "
            "of values, so it cannot be summed out. Truncate it to a Categorical, or marginalise it in the model."
            + " For missing data, put the site under poutine.mask in place of obs_mask."
            * name.endswith("_unobserved")
        ) from None
    values = values.reshape(len(values), *distribution.event_shape)
    return Discrete(describe(msg, shape), values, distribution.batch_shape, len(plates))


def _whole_numbers(distribution: Any) -> Tensor | None:
    """The values of a count such as a Binomial's, from 0 to the largest of its elements' bounds."""
    support = support_of(distribution)
    top = getattr(support, "upper_bound", None)
    if not (isinstance(top, Tensor) and innermost(distribution).has_enumerate_support and support.lower_bound == 0):  # type: ignore[attr-defined]
        return None
    dtype = top.dtype if top.is_floating_point() else torch.get_default_dtype()
    return torch.arange(max(int(top.max()), 0) + 1, dtype=dtype, device=top.device)


def _widen(discrete: Discrete, distribution: Any) -> None:
    if discrete.counts and (values := _whole_numbers(distribution)) is not None and len(values) > len(discrete.values):
        discrete.values = values


def _same(first: Any, second: Any) -> bool:
    first, second = as_value(first), as_value(second)
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())
