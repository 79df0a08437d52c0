"""One execution of a Pyro model, with its latent values supplied by us."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution, VonMises
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, Transform, biject_to, constraints

from ..errors import InputError
from ..support.validation import validation_restored

Message = dict[str, Any]
Fill = Callable[[Message], Tensor | None]
"""Gives a latent site its value; None leaves a discrete one to be enumerated."""


class Recorder(Messenger):
    """Fills each latent site and keeps every sample site's message, in order."""

    def __init__(self, fill: Fill) -> None:
        super().__init__()
        self.fill = fill
        self.sites: dict[str, Message] = {}

    def _pyro_sample(self, msg: Message) -> None:
        if msg["is_observed"] or msg["value"] is not None or site_is_subsample(msg):
            return
        if isinstance(innermost(msg["fn"]), Delta):
            msg["value"], msg["is_observed"] = msg["fn"].sample(), True
            return
        msg["value"] = self.fill(msg)
        msg["infer"] = {**msg["infer"], "enumerate": "parallel" if msg["value"] is None else None, "expand": False}
        msg["infer"].pop("num_samples", None)

    def _pyro_post_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            if len(msg["value"]) < msg["fn"].size:
                raise InputError(
                    f"The plate {name!r} subsamples its data, so the log-density is noisy and MCMC is not valid. "
                    "Remove subsample_size and subsample."
                )
        elif name in self.sites:
            raise InputError(f"The model has two sample sites named {name!r}. Give each a name of its own.")
        else:
            self.sites[name] = msg


def execute(model: Callable[[], Any], fill: Fill, enumerator: Messenger | None = None) -> dict[str, Message]:
    recorder = Recorder(fill)
    with poutine.block(), enumerator or Messenger(), recorder:
        model()
    return recorder.sites


@contextmanager
def unvalidated() -> Iterator[None]:
    """Validation reads values on the host, which vmap forbids, and would raise for a whole batch."""
    with validation_restored(), pyro.validation_enabled(False):
        yield


def as_value(value: Any) -> Tensor:
    """A site's value may be a Python number. A tensor stays on its device, whatever the default is."""
    return value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")


def innermost(distribution: Any) -> Any:
    while isinstance(distribution, MaskedDistribution | Independent):
        distribution = distribution.base_dist
    return distribution


def bijection(distribution: Any) -> Transform:
    """From real numbers onto the support as it is in this execution, which may depend on other latents."""
    if isinstance(innermost(distribution), VonMises):  # its declared support is the whole line, where it is improper
        return biject_to(constraints.interval(-math.pi, math.pi))
    return biject_to(distribution.support)


def site_log_prob(site: Message) -> Tensor:
    distribution, value = site["fn"], site["value"]
    log_prob = distribution.log_prob(value)
    # Without validation, some densities are finite outside a support that a latent sets, such as a Pareto's.
    if site["is_observed"] and has_moving_support(distribution) and not isinstance(distribution, MaskedDistribution):
        log_prob = torch.where(distribution.support.check(value), log_prob, -torch.inf)
    return scale_and_mask(log_prob, site["scale"], site["mask"])


def has_moving_support(distribution: Any) -> bool:
    try:
        support = distribution.support
    except (NotImplementedError, AttributeError):
        return False
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return any(isinstance(getattr(support, bound, None), Tensor) for bound in ("lower_bound", "upper_bound"))


def is_masked_out(site: Message) -> bool:
    """Whether the site adds nothing to the log-density: a deterministic value or a flat prior."""
    distribution = site["fn"]
    while isinstance(distribution, MaskedDistribution | Independent):
        if getattr(distribution, "_mask", None) is False:
            return True
        distribution = distribution.base_dist
    return site["mask"] is False
