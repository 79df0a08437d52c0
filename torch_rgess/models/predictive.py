"""Running a fitted Pyro model forward: forecasts at new arguments, and replicates of its data."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import Delta, Unit
from torch import Generator, Tensor

from ..errors import InputError, SamplingWarning, first_line
from ..support.randomness import borrowed
from ..targets.sites import split_sites
from .handler import Message, as_value, execute
from .joint import States, draw_from
from .runner import Runner
from .supports import innermost


class Predictor:
    """All sites of ``model`` at each draw of the model that ``runner`` evaluates."""

    def __init__(
        self, model: Callable[[], Any], runner: Runner, draw_states: Callable[[Tensor, Generator], States]
    ) -> None:
        self.model, self.runner, self.draw_states = model, runner, draw_states
        self.batched = not runner.pointwise

    def __call__(self, x: Tensor, generator: Generator) -> dict[str, Tensor]:
        states, fault = self.draw_states(x, generator), None
        with borrowed(generator):
            if self.batched:
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "There is a performance drop")
                        return self.runner.map(self._sites, x, states, helped=True, random=True)
                except InputError:
                    raise
                except Exception as error:  # a bug of the model's own shows again below
                    self.batched, fault = False, first_line(error)
            sites = self.runner.map(self._sites, x, states, loop=True, helped=True)
        if fault is not None:
            message = f"The model cannot be run forward in a batch ({fault}), so it runs once for each draw."
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return sites

    def _sites(self, x: Tensor, states: States) -> dict[str, Tensor]:
        joint = self.runner.joint
        pieces, structure = split_sites(x, joint.sites), joint.structure

        def fill(msg: Message) -> Tensor:
            name, shape = msg["name"], [*msg["fn"].batch_shape, *msg["fn"].event_shape]
            if name in pieces:
                if shape != list(pieces[name].shape):
                    raise InputError(
                        f"The latent site {name!r} was fitted with shape {list(pieces[name].shape)}, but has shape "
                        f"{shape} at these arguments. Sample the new elements at a site with another name, which is "
                        "drawn from its prior."
                    )
                return pieces[name].to(structure.latents[name].device, structure.latents[name].dtype)
            if name in states and shape == structure.discretes[name].site.shape:
                return structure.discretes[name].values[states[name]]
            return _drawn(name, msg["fn"])

        return {
            name: _replicate(site) if site["is_observed"] else site["value"]
            for name, site in execute(self.model, fill).items()
            if not isinstance(innermost(site["fn"]), Unit)
        }


def _replicate(site: Message) -> Tensor:
    """A draw in place of an observation. The model went on from the observation itself, as a time series must."""
    distribution, value = site["fn"], as_value(site["value"])
    if isinstance(innermost(distribution), Delta):
        return value
    shape = torch.broadcast_shapes(distribution.batch_shape, value.shape[: value.dim() - distribution.event_dim])
    return _drawn(site["name"], distribution if shape == distribution.batch_shape else distribution.expand(shape))


def _drawn(name: str, distribution: Any) -> Tensor:
    try:
        return draw_from(distribution)
    except NotImplementedError:
        kind = type(innermost(distribution)).__name__
        raise InputError(
            f"The site {name!r} cannot be drawn, since {kind} has no sample method. Give it one."
        ) from None
