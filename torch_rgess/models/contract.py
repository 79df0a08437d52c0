"""What ``pyro.infer.MCMC`` expects of a kernel's parameters: they are unconstrained, by the kernel's ``transforms``."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.api import AbstractMCMC
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from ..errors import InputError
from ..support.randomness import borrowed, make_generator
from ..targets.interceptors import NanForFailure
from .batching import Batching
from .handler import Message, unvalidated
from .supports import bijection
from .target import ModelTarget

Params = dict[str, Tensor]
Transforms = dict[str, Transform]
STRATEGY_DRAWS = 8  # an init_strategy is random, at least for the sites that it has no value for


class Order(NamedTuple):
    """What one ``MCMC.run`` asks for."""

    draws: int  # for each chain
    chains: int
    starts: list[Params]  # each chain's ``initial_params``, if they were given


def _callers(kernel: Any) -> Iterator[dict[str, Any]]:
    """The variables of each of Pyro's ``run`` methods that is running ``kernel``, from the innermost.

    Pyro tells a kernel none of its settings, so they are looked up.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "run" and getattr(frame.f_locals.get("self"), "kernel", None) is kernel:
            yield frame.f_locals
        frame = frame.f_back


def driving(kernel: Any) -> AbstractMCMC | None:
    return next((own["self"] for own in _callers(kernel) if isinstance(own["self"], AbstractMCMC)), None)


def order_for(kernel: Any) -> Order | None:
    if (mcmc := driving(kernel)) is None or not hasattr(mcmc, "num_samples"):
        return None
    given = getattr(getattr(mcmc, "sampler", None), "initial_params", None)
    starts = [{name: values[i] for name, values in given.items()} for i in range(mcmc.num_chains)] if given else []
    return Order(mcmc.num_samples, mcmc.num_chains, starts)


def chain_of(kernel: Any) -> tuple[int | None, bool]:
    """Which of Pyro's chains is being set up; and whether in a worker, and not by the loop that takes them in turn."""
    own = next(_callers(kernel), None)
    if own is None or isinstance(own["self"], AbstractMCMC):
        return None, False
    return getattr(own["self"], "chain_id", own.get("i")), hasattr(own["self"], "chain_id")


def own_transforms(target: ModelTarget) -> Transforms:
    """The transforms that NUTS would use. A site whose support depends on another latent stays as it is."""
    joint = target.joint
    with unvalidated(), torch.no_grad(), NanForFailure(), Batching():
        sites, _ = joint.run(target.space.reach.new_zeros(target.dim), True, joint.first_states)
    return {
        name: identity_transform if name in joint.structure.moving else bijection(sites[name]["fn"]).inv
        for name in joint.structure.latents
    }


def unconstrained(draws: Params, transforms: Transforms) -> Params:
    free = {name: transforms.get(name, identity_transform)(values) for name, values in draws.items()}
    for name, values in free.items():
        back = transforms.get(name, identity_transform).inv(values).to(draws[name])
        if not ((back - draws[name]).abs() <= 1e-3 * (draws[name].std(0, correction=0) + draws[name].abs())).all():
            raise InputError(
                f"The transform given for {name!r} does not cover all of its draws, as happens when its support "
                "depends on another latent. Leave transforms out."
            )
    return free


def hints(
    target: ModelTarget, starts: list[Params], transforms: Transforms, strategy: Callable | None, seed: int
) -> Tensor:
    """Where each chain's ``initial_params`` and then ``init_strategy`` would have started NUTS, ``[n, dim]``."""
    return torch.cat([_hints(target, given, transforms, strategy, seed) for given in starts or [{}]])


def _hints(target: ModelTarget, given: Params, transforms: Transforms, strategy: Callable | None, seed: int) -> Tensor:
    latents = target.joint.structure.latents
    if unknown := sorted(given.keys() - latents.keys()):
        raise InputError(f"initial_params has {unknown[0]!r}, but the latent sites are: {', '.join(latents)}.")

    def choose(site: Message) -> Tensor:
        name, latent = site["name"], latents[site["name"]]
        if name in given:
            value = transforms.get(name, identity_transform).inv(torch.as_tensor(given[name]).detach())
        elif strategy is not None:
            value = torch.as_tensor(strategy(site))
        else:
            value = latent.constrain(4 * torch.rand(latent.free.shape) - 2, site["fn"])[0]
        if value.numel() not in (1, latent.site.size):
            raise InputError(f"The initial value of {name!r} has shape {list(value.shape)}, not {latent.site.shape}.")
        return value.reshape(latent.site.shape if value.numel() > 1 else ())

    count = 1 if given.keys() == latents.keys() else STRATEGY_DRAWS
    with unvalidated(), torch.no_grad(), borrowed(make_generator(seed, target.device)), NanForFailure():
        z = torch.stack([target.joint.chosen(choose, target.space.reach) for _ in range(count)])
    if not z.isfinite().all(1).any():
        raise InputError("The initial values lie outside their sites' supports, or on the edge. Move them inside.")
    return z[z.isfinite().all(1)]
