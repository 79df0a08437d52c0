"""What can be checked of a site once and for all. Pyro's own validation is off from then on."""

import numpy as np
import torch
from pyro.distributions import NanMaskedMultivariateNormal, NanMaskedNormal
from torch import Tensor

from ..errors import InputError, first_line
from .handler import AS_TENSOR, Message, as_value, is_foreign
from .masks import filled, mask_of, padded
from .supports import has_moving_support, innermost


def check_density(site: Message) -> None:
    """Raise unless the site's distribution gives its value a density at all."""
    name, value = site["name"], site["value"]
    advice = f"The data observed at site {name!r} are a {type(value).__name__}. {AS_TENSOR}"
    if np.ma.isMaskedArray(value) or hasattr(value, "iloc"):
        raise InputError(advice)
    if mask_of(site) is False:
        return
    try:
        site["fn"].log_prob(filled(value) if has_gaps(site) else value)
    except NotImplementedError as error:
        kind = type(innermost(site["fn"])).__name__
        raise InputError(f"The site {name!r} ({kind}) has no log_prob. Reparameterise it.") from error
    except Exception as error:
        if is_foreign(value) or isinstance(value, list | tuple):
            raise InputError(advice) from error
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"The density of site {name!r} raised {first_line(error)}. Check that its value, of shape "
            f"{list(as_value(value).shape)}, suits a distribution of shape {list(site['fn'].shape())}."
        ) from error


def has_gaps(site: Message) -> bool:
    """Whether the site's mask hides NaN in its data, and no NaN shows."""
    value, mask = site["value"], mask_of(site)
    if not isinstance(value, Tensor) or not isinstance(mask, Tensor) or not value.isnan().any():
        return False
    return not (value.isnan() & padded(mask, mask.dim() + innermost(site["fn"]).event_dim)).any()


def check_data(site: Message) -> list[str]:
    """A caution for data outside the support whose density is finite, such as fractional counts, which may be meant."""
    distribution, mask = innermost(site["fn"]), mask_of(site)
    value = as_value(site["value"])
    if (
        mask is False
        or _hides_mask(distribution)
        or isinstance(distribution, NanMaskedNormal | NanMaskedMultivariateNormal)
    ):
        return []
    try:
        moving = has_moving_support(distribution)
        inside = ~value.isnan() if moving and not distribution.event_dim else distribution.support.check(value)
    except (NotImplementedError, ValueError, AttributeError):
        return []
    if (moving and distribution.event_dim) or not (outside := ~inside & mask).any():
        return []
    message = (
        f"The data observed at site {site['name']!r} has {int(outside.sum())} value(s) that are NaN or outside "
        f"the distribution's support, {distribution.support}. Correct them, or mask them out."
    )
    if moving or not torch.where(outside, distribution.log_prob(site["value"]), 0.0).isfinite().all():
        raise InputError(message)
    return [message]


def _hides_mask(distribution: object) -> bool:
    base = getattr(distribution, "base_dist", None)
    return base is not None and (hasattr(base, "_mask") or _hides_mask(base))
