"""A Pyro model's log joint density at one point. ``ModelTarget`` maps these functions over rows."""

import itertools
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma

from ..support.devices import precise_dtype
from ..targets.base import split_sites
from ..targets.interceptors import BatchedBuffers
from .centring import shift_of
from .discrete import Enumerator, contract, factorise, marginal_likelihood
from .handler import Message, as_value, bijection, execute, innermost, is_masked_out, site_log_prob
from .sites import Anatomy, changed_sites

States = dict[str, Tensor]  # for each discrete site, indices into its values


class Joint:
    def __init__(self, model: Callable[[], Any], anatomy: Anatomy) -> None:
        self.model, self.anatomy = model, anatomy
        self.sites = [latent.site for latent in anatomy.latents.values()]
        self.free_sites = [latent.free for latent in anatomy.latents.values()]
        self.centring: Tensor | None = None  # see Target.centring
        self.first_states: States = {
            name: torch.zeros(discrete.batch_shape, dtype=torch.long, device=discrete.values.device)
            for name, discrete in anatomy.discretes.items()
        }

    def count_states(self) -> float:
        sizes = [(len(each.values), each.batch_shape.numel()) for each in self.anatomy.discretes.values()]
        return math.exp(min(sum(count * math.log(states) for states, count in sizes), 700))

    def all_states(self) -> list[States]:
        """Every joint state of the discrete sites."""
        choices = [
            [
                self.first_states[name].new_tensor(state).view(each.batch_shape)
                for state in itertools.product(range(len(each.values)), repeat=each.batch_shape.numel())
            ]
            for name, each in self.anatomy.discretes.items()
        ]
        return [dict(zip(self.first_states, states, strict=True)) for states in itertools.product(*choices)]

    def run(
        self, point: Tensor, free: bool, states: States | None, nudge: Tensor | None = None
    ) -> tuple[dict[str, Message], list[Tensor]]:
        """The sites at ``point``, which is z if ``free`` and else x, and the terms of the density that they lack.

        No ``states``: enumerate. A shifted site gets the key "shift", and its prior is among those terms.
        """
        pieces = split_sites(point, self.free_sites if free else self.sites)
        centrings = self._centrings() if free else {}
        nudges = {} if nudge is None else split_sites(nudge, self.free_sites)
        terms = []

        def fill(msg: Message) -> Tensor | None:
            name, distribution = msg["name"], msg["fn"]
            if name in self.anatomy.discretes:
                return None if states is None else self.anatomy.discretes[name].values[states[name]]
            if name not in pieces:
                raise changed_sites(name)
            latent = self.anatomy.latents[name]
            shape = torch.Size(distribution.batch_shape + distribution.event_shape)
            if states is not None and shape.numel() != latent.site.size:
                raise changed_sites(name)
            if name in centrings:
                shift = msg["shift"] = shift_of(msg, centrings[name])
                residual = shift.residual(pieces[name])
                terms.append(shift.log_prob(residual))
                value = shift.value(residual) + nudges[name] if nudges else shift.value(residual)
                return (value.exp() if latent.bounded else value).to(latent.device, latent.dtype)
            value = pieces[name].to(latent.device, latent.dtype)
            if not (free and latent.bounded):
                return value
            transform = bijection(distribution)
            constrained = transform(value)
            terms.append(transform.log_abs_det_jacobian(value, constrained).sum())
            return constrained

        enumerator = Enumerator(-1 - self.anatomy.batch_dims) if states is None else None
        sites = execute(self.model, fill, enumerator)
        for name in [*pieces, *self.anatomy.discretes]:
            if name not in sites:
                raise changed_sites(name)
        return sites, terms

    def log_prob(
        self, point: Tensor, states: States | None, free: bool = True, tilts: Any = None, nudge: Tensor | None = None
    ) -> Tensor:
        """With no ``states`` the discrete sites are summed out, each with its ``[states, *batch]`` tilt added."""
        sites, terms = self.run(point, free, states, nudge)
        log_probs = self._log_probs(sites)
        if states is None:
            log_probs = {name: values.to(point) for name, values in log_probs.items()}
            for name, tilt in (tilts or {}).items():
                gap = -sites[name]["infer"]["_enumerate_dim"] - tilt.dim()
                log_probs[name] = log_probs[name] + tilt.reshape(len(tilt), *[1] * gap, *tilt.shape[1:])
            if tilts:  # a sum over nothing but -inf has no gradient
                log_probs = {name: values.clamp_min(-1e30) for name, values in log_probs.items()}
            terms.append(contract(factorise(sites, log_probs)))
        else:
            terms.extend(values.sum() if values.dim() else values for values in log_probs.values())
        return sum((term.to(point) for term in terms), point.new_zeros(()))

    def constrain(self, z: Tensor, states: States | None = None) -> Tensor:
        return self._flat(self.run(z, True, states or self.first_states)[0], z)

    def reported(self, z: Tensor) -> tuple[Tensor, Tensor]:
        sites, _ = self.run(z, True, self.first_states)
        return self._flat(sites, z), torch.stack(
            [sites[name]["shift"].log_jacobian() for name in self._centrings()]
        ).sum()

    def conditionals(self, z: Tensor) -> Tensor:
        """``[3, dim]``: see ``Target.conditionals``."""
        sites, _ = self.run(z, True, self.first_states)
        parts = []
        for name, piece in split_sites(z, self.free_sites).items():
            rows = [piece, piece, torch.ones_like(piece)]
            if (shift := sites[name].get("shift")) is not None:
                rows = [*(shift.value(shift.residual(each)) for each in (piece, shift.usual_mean)), shift.sd()]
            parts.append(torch.stack(rows).reshape(3, -1))
        return torch.cat(parts, 1)

    def unconstrain(self, x: Tensor) -> Tensor:
        sites, _ = self.run(x, False, self.first_states)
        inside = [
            sites[site.name]["fn"].support.check(sites[site.name]["value"]).all().to(x.device) for site in self.sites
        ]
        return torch.where(torch.stack(inside).all(), self._free(sites, x), torch.nan)

    def draw_prior(self, spare: Tensor, vague: Collection[str] = ()) -> Tensor:
        """z from the prior. A site that is ``vague`` or cannot be sampled takes its part of ``spare``, a z too."""
        pieces = split_sites(spare, self.free_sites)

        def fill(msg: Message) -> Tensor:
            name = msg["name"]
            if name not in pieces and name not in self.anatomy.discretes:
                raise changed_sites(name)
            if name not in pieces:
                return self.anatomy.discretes[name].values[self.first_states[name]]
            latent = self.anatomy.latents[name]
            if name not in vague:
                with suppress(NotImplementedError), BatchedBuffers(spare):
                    return _sample(msg["fn"]).to(latent.dtype)
            return bijection(msg["fn"])(pieces[name].to(latent.device, latent.dtype))

        return self._free(execute(self.model, fill), spare)

    def values(self, x: Tensor, states: States, names: list[str]) -> dict[str, Tensor]:
        sites, _ = self.run(x, False, states)
        for name in names:
            if name not in sites:
                raise changed_sites(name)
        return {name: as_value(sites[name]["value"]) for name in names}

    def log_likelihood(self, x: Tensor, states: States, marginal: bool) -> dict[str, Tensor]:
        """Of each observation: given ``states``, or if ``marginal`` with its own discrete latents summed out."""
        sites, _ = self.run(x, False, states)
        pointwise = {site.name: site_log_prob(sites[site.name]) for site in self.anatomy.observed}
        if marginal:
            sites, _ = self.run(x, False, None)
            factors = factorise(sites, self._log_probs(sites))
            for name, given in pointwise.items():
                summed = marginal_likelihood(factors, name) if name in factors and factors[name].states else None
                if summed is not None and summed.numel() == given.numel():
                    pointwise[name] = summed.reshape(given.shape)
        return pointwise

    def _log_probs(self, sites: dict[str, Message]) -> dict[str, Tensor]:
        # A masked discrete site still has to be summed over.
        keep = [name for name, site in sites.items() if name in self.anatomy.discretes or not is_masked_out(site)]
        return {name: site_log_prob(sites[name]) for name in keep if "shift" not in sites[name]}

    def _centrings(self) -> dict[str, Tensor]:
        if self.centring is None:
            return {}
        parts = split_sites(self.centring, self.free_sites)
        return {name: parts[name] for name in self.anatomy.effects}

    def _flat(self, sites: dict[str, Message], like: Tensor) -> Tensor:
        return torch.cat([sites[site.name]["value"].reshape(-1).to(like) for site in self.sites])

    def _free(self, sites: dict[str, Message], like: Tensor) -> Tensor:
        parts, centrings = [], self._centrings()
        for site in self.sites:
            if site.name not in sites:
                raise changed_sites(site.name)
            value = bijection(sites[site.name]["fn"]).inv(sites[site.name]["value"])
            if (centring := centrings.get(site.name)) is not None:
                value = shift_of(sites[site.name], centring).inverse(value.to(centring))
            parts.append(value.reshape(-1))
        return torch.cat([part.to(like.device, precise_dtype(like.device)) for part in parts])


def _sample(distribution: Any) -> Tensor:
    """torch draws a Dirichlet or a Beta by a custom autograd function, which vmap refuses; gammas do the same."""
    inner = innermost(distribution)
    if not isinstance(inner, Beta | Dirichlet):
        return distribution.sample()
    concentration = inner._dirichlet.concentration if isinstance(inner, Beta) else inner.concentration
    shares = Gamma(concentration, torch.ones_like(concentration)).sample()
    shares = shares / shares.sum(-1, keepdim=True)
    return shares[..., 0] if isinstance(inner, Beta) else shares
