"""One execution of a Pyro model, with its latent values supplied by us."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..errors import InputError
from ..support.validation import validation_restored
from ..targets.distributions import log_density
from ..targets.interceptors import raising
from .supports import innermost

AS_TENSOR = "Make them tensors, as in torch.tensor(numpy.asarray(y)), with any mask as a tensor of its own."
Message = dict[str, Any]
Fill = Callable[[Message], Tensor | None]
"""Gives a latent site its value; None leaves a discrete one to be enumerated."""


class _Enough(BaseException):
    """Leaves a model whose remaining lines are not needed. Its own ``except Exception`` lets this through."""


def _leave(msg: Message) -> None:
    raise _Enough


class Recorder(Messenger):
    """Fills each latent site and keeps every sample site's message, in order."""

    def __init__(self, fill: Fill, until: Collection[str] | None = None) -> None:
        super().__init__()
        self.fill, self.awaited = fill, None if until is None else set(until)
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
            if self.awaited is not None:
                self.awaited.discard(name)
                if not self.awaited:
                    msg["continuation"] = _leave  # after every other handler has had its say


def execute(
    model: Callable[[], Any], fill: Fill, outer: Messenger | None = None, until: Collection[str] | None = None
) -> dict[str, Message]:
    """Run the model once, with ``fill`` supplying each latent value, and return its sites.

    ``outer`` sees each site after it is filled. The model is left once it has passed all the sites of ``until``.
    """
    recorder = Recorder(fill, until)
    with suppress(_Enough), poutine.block(), outer or Messenger(), recorder:
        model()
    return recorder.sites


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch validation off. It reads values on the host, which vmap forbids, and would raise for a batch."""
    with validation_restored(), pyro.validation_enabled(False):
        yield


def as_written(function: Callable[..., Any], *args: Any, validate: bool) -> Any:
    """Call a function that runs the model, with errors raised as usual, so that the model can catch them.

    That includes torch's validation, if the user has it on. If that raises past the model it is left off: it knows
    nothing of masks, and each site has checks of its own.
    """
    with unvalidated(), raising():
        if validate:
            Distribution.set_default_validate_args(True)
            with suppress(ValueError):
                return function(*args)
            Distribution.set_default_validate_args(False)
        return function(*args)


def as_value(value: Any) -> Tensor:
    """A site's value as a tensor. One that is already a tensor stays on its device, whatever the default is."""
    return value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")


def is_foreign(value: Any) -> bool:
    """Whether it is an array of NumPy's or pandas'."""
    return not isinstance(value, Tensor) and hasattr(value, "__array__") and getattr(value, "ndim", 0) > 0


def site_log_prob(site: Message, known_inside: bool = True, parameters: bool = False) -> Tensor:
    """A site's log-density, element by element, with -inf outside its support. See ``log_density``."""
    try:
        log_prob = log_density(site["fn"], site["value"], known_inside, parameters)
    except Exception as error:
        error.rgess_site = site["name"]  # type: ignore[attr-defined]  # the model's own lines have returned by now
        raise
    return scale_and_mask(log_prob, site["scale"], site["mask"])
