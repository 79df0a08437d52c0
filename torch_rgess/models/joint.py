"""A Pyro model's log joint density at one point. ``ModelTarget`` maps these functions over rows."""

import itertools
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.distributions import Beta, Dirichlet, Gamma

from ..targets.sites import split_sites
from . import bounded_priors
from .centring import shift_of
from .discrete import Enumerator, contract, factorise, marginal_likelihood
from .handler import Message, as_value, execute, site_log_prob
from .masks import filled, is_masked_out, mask_of
from .sites import Structure, changed_sites
from .supports import innermost, support_of

States = dict[str, Tensor]  # for each discrete site, indices into its values


class Joint:
    """A model's log joint density, and the maps between z and its sites, at one point."""

    def __init__(self, model: Callable[[], Any], structure: Structure, checked: bool = False) -> None:
        """With ``checked``, distributions' parameters are checked, and priors with mass at a bound are exact."""
        self.model, self.structure, self.checked = model, structure, checked
        self.sites = [latent.site for latent in structure.latents.values()]
        self.free_sites = [latent.free for latent in structure.latents.values()]
        self.centring: Tensor | None = None  # see Target.centring
        self._counts = {name: each.values for name, each in structure.discretes.items() if each.counts}
        self.first_states: States = {
            name: torch.zeros(discrete.batch_shape, dtype=torch.long, device=discrete.values.device)
            for name, discrete in structure.discretes.items()
        }

    def count_states(self) -> float:
        sizes = [(len(each.values), each.batch_shape.numel()) for each in self.structure.discretes.values()]
        return math.exp(min(sum(count * math.log(states) for states, count in sizes), 700))

    def random_states(self) -> States:
        discretes = self.structure.discretes
        return {
            name: torch.randint_like(first, len(discretes[name].values)) for name, first in self.first_states.items()
        }

    def drawn_states(self, z: Tensor) -> States:
        """Draw the discrete sites from their priors, each given z and those before it."""
        pieces, states = split_sites(z, self.free_sites), States()

        def fill(msg: Message) -> Tensor:
            if (name := msg["name"]) in pieces:
                return self.structure.latents[name].constrain(pieces[name], msg["fn"])[0]
            discrete = self.structure.discretes[name]
            drawn = msg["fn"].sample().reshape(*discrete.batch_shape, 1, -1)
            states[name] = (drawn == discrete.values.reshape(len(discrete.values), -1)).all(-1).byte().argmax(-1)
            return discrete.values[states[name]]

        execute(self.model, fill, until=self.structure.discretes)
        return states

    def all_states(self) -> list[States]:
        """Every joint state of the discrete sites."""
        choices = [
            [
                self.first_states[name].new_tensor(state).view(each.batch_shape)
                for state in itertools.product(range(len(each.values)), repeat=each.batch_shape.numel())
            ]
            for name, each in self.structure.discretes.items()
        ]
        return [dict(zip(self.first_states, states, strict=True)) for states in itertools.product(*choices)]

    def run(
        self,
        point: Tensor,
        free: bool,
        states: States | None,
        nudge: Tensor | None = None,
        watcher: Any = None,
        only: Collection[str] | None = None,
    ) -> tuple[dict[str, Message], list[Tensor]]:
        """The sites at ``point``, which is z if ``free`` and else x, and the terms of the density that they lack.

        No ``states``: enumerate. A shifted site gets the key "shift", and its prior is among those terms.
        With ``only``, the model ends after the latents and those sites, which spares most likelihoods.
        """
        pieces = split_sites(point, self.free_sites if free else self.sites)
        centrings = self._centrings() if free else {}
        nudges = {} if nudge is None else split_sites(nudge, self.free_sites)
        terms = []

        def fill(msg: Message) -> Tensor | None:
            name, distribution = msg["name"], msg["fn"]
            if name in self.structure.discretes:
                if self.checked and states is not None and not is_batchedtensor(point):
                    self.structure.discretes[name].check_range(distribution)
                return None if states is None else self.structure.discretes[name].values[states[name]]
            if name not in pieces:
                raise changed_sites(name)
            latent = self.structure.latents[name]
            shape = torch.Size(distribution.batch_shape + distribution.event_shape)
            if states is not None and shape.numel() != latent.site.size:
                raise changed_sites(name)
            if name in centrings:
                shift = msg["shift"] = shift_of(msg, centrings[name])
                residual = shift.residual(pieces[name])
                terms.append(shift.log_prob(residual))
                value = shift.value(residual) + nudges[name] if nudges else shift.value(residual)
                return (value.exp() if latent.bounded else value).to(latent.device, latent.dtype)
            if not free:
                return pieces[name].to(latent.device, latent.dtype)
            value, log_jacobian = latent.constrain(pieces[name], distribution)
            if self.checked and name in self.structure.known_priors:
                msg["log_prob_of_free"] = bounded_priors.log_prob_of_free(msg, pieces[name].to(latent.device))
            elif log_jacobian is not None:
                terms.append(log_jacobian)
            return value

        outer = Enumerator(-1 - self.structure.batch_dims, self._counts) if states is None else watcher
        latents = [*pieces, *self.structure.discretes]
        sites = execute(self.model, fill, outer, None if only is None else [*latents, *only])
        for name in latents:
            if name not in sites:
                raise changed_sites(name)
        for name in self.structure.gappy & sites.keys():
            sites[name]["value"] = filled(sites[name]["value"])
        return sites, terms

    def log_prob(
        self, point: Tensor, states: States | None, free: bool = True, tilts: Any = None, nudge: Tensor | None = None
    ) -> Tensor:
        """The log joint density at one point.

        With no ``states`` the discrete sites are summed out, each with its ``[states, *batch]`` tilt added.
        """
        sites, terms = self.run(point, free, states, nudge)
        log_probs = self.log_probs(sites)
        if states is None:
            log_probs = {name: values.to(point) for name, values in log_probs.items()}
            for name, tilt in (tilts or {}).items():
                gap = -sites[name]["infer"]["_enumerate_dim"] - tilt.dim()
                log_probs[name] = log_probs[name] + tilt.reshape(len(tilt), *[1] * gap, *tilt.shape[1:])
            if self.checked:  # one state may be impossible where the others are not
                log_probs = {name: values.masked_fill(values.isnan(), -torch.inf) for name, values in log_probs.items()}
            if tilts:  # a sum over nothing but -inf has no gradient
                log_probs = {name: values.clamp_min(-1e30) for name, values in log_probs.items()}
            terms.append(contract(factorise(sites, log_probs)))
        else:
            terms.extend(values.sum() if values.dim() else values for values in log_probs.values())
        return sum((term.to(point) for term in terms), point.new_zeros(()))

    def constrain(self, z: Tensor, states: States | None = None) -> Tensor:
        return self._flat(self.run(z, True, states or self.first_states, only=())[0], z)

    def reported(self, z: Tensor) -> tuple[Tensor, Tensor]:
        sites, _ = self.run(z, True, self.first_states, only=())
        return self._flat(sites, z), torch.stack(
            [sites[name]["shift"].log_jacobian() for name in self._centrings()]
        ).sum()

    def conditionals(self, z: Tensor) -> Tensor:
        """The plain z, and each effect's mean and sd under the centring: ``[3, dim]``."""
        sites, _ = self.run(z, True, self.first_states, only=())
        parts = []
        for name, piece in split_sites(z, self.free_sites).items():
            rows = [piece, piece, torch.ones_like(piece)]
            if (shift := sites[name].get("shift")) is not None:
                rows = [*(shift.value(shift.residual(each)) for each in (piece, shift.usual_mean)), shift.sd()]
            parts.append(torch.stack(rows).reshape(3, -1))
        return torch.cat(parts, 1)

    def unconstrain(self, x: Tensor) -> Tensor:
        sites, _ = self.run(x, False, self.first_states, only=())
        inside = [
            support_of(sites[site.name]["fn"]).check(sites[site.name]["value"]).all().to(x.device)
            for site in self.sites
        ]
        return torch.where(torch.stack(inside).all(), self._free(sites, x), torch.nan)

    def draw_prior(self, spare: Tensor, vague: Collection[str] = ()) -> Tensor:
        """Draw z from the prior. A site that is ``vague`` or cannot be sampled takes its part of ``spare``, a z too."""
        pieces = split_sites(spare, self.free_sites)

        def fill(msg: Message) -> Tensor:
            name = msg["name"]
            if name not in pieces and name not in self.structure.discretes:
                raise changed_sites(name)
            if name not in pieces:
                return self.structure.discretes[name].values[self.first_states[name]]
            latent = self.structure.latents[name]
            if name not in vague:
                # A row of its own may have parameters that are out of range. A batch goes on to be taken row by row.
                with suppress(NotImplementedError if is_batchedtensor(spare) else RuntimeError):
                    return draw_from(msg["fn"]).to(latent.dtype)
            return latent.constrain(pieces[name], msg["fn"])[0]

        return self._free(execute(self.model, fill, until=pieces), spare)

    def chosen(self, choose: Callable[[Message], Tensor], like: Tensor) -> Tensor:
        """z, with each continuous site at the value that ``choose`` gives it."""

        def fill(msg: Message) -> Tensor:
            if (name := msg["name"]) in self.structure.discretes:
                return self.structure.discretes[name].values[self.first_states[name]]
            if name not in self.structure.latents:
                raise changed_sites(name)
            latent = self.structure.latents[name]
            return as_value(choose(msg)).to(latent.device, latent.dtype).expand(latent.site.shape)

        return self._free(execute(self.model, fill), like)

    def factors(self, z: Tensor) -> Tensor:
        """The terms of the model's ``pyro.factor``s after a zero, without those that vmap shows to be constants."""
        sites, _ = self.run(z, True, self.first_states)
        terms = [site_log_prob(sites[name]).sum().to(z) for name in self.structure.factors if name in sites]
        varying = [term for term in terms if is_batchedtensor(term) or not is_batchedtensor(z)]
        return torch.stack([z.new_zeros(()), *varying])

    def values(self, x: Tensor, states: States, names: list[str]) -> dict[str, Tensor]:
        sites, _ = self.run(x, False, states, only=names)
        for name in names:
            if name not in sites:
                raise changed_sites(name)
        return {name: as_value(sites[name]["value"]) for name in names}

    def log_likelihood(self, x: Tensor, states: States, marginal: bool) -> dict[str, Tensor]:
        """Each observation's log-likelihood: given ``states``, or if ``marginal`` with its own latents summed out."""
        sites, _ = self.run(x, False, states)
        pointwise = {site.name: self._site_log_prob(sites[site.name]) for site in self.structure.observed}
        if marginal:
            sites, _ = self.run(x, False, None)
            factors = factorise(sites, self.log_probs(sites))
            for name, given in pointwise.items():
                summed = marginal_likelihood(factors, name) if name in factors and factors[name].states else None
                if summed is not None and summed.numel() == given.numel():
                    pointwise[name] = summed.reshape(given.shape)
        return pointwise

    def log_probs(self, sites: dict[str, Message]) -> dict[str, Tensor]:
        discretes = self.structure.discretes
        keep = [name for name, site in sites.items() if name in discretes or not is_masked_out(site)]
        log_probs = {name: self._site_log_prob(sites[name]) for name in keep if "shift" not in sites[name]}
        # A masked discrete element is still summed over. With 1/K for each of its K states, that sum is 1.
        for name in discretes:
            if (mask := mask_of(sites[name])) is not True:
                values, share = log_probs[name], -math.log(len(discretes[name].values))
                log_probs[name] = values + share if mask is False else values.where(mask, share)
        return log_probs

    def _site_log_prob(self, site: Message) -> Tensor:
        if "log_prob_of_free" in site:
            return site["log_prob_of_free"]
        # A latent's value is put inside its support. An "observation" that moves with the latents may be anywhere.
        return site_log_prob(site, not site["is_observed"] or site["name"] in self.structure.data, self.checked)

    def _centrings(self) -> dict[str, Tensor]:
        if self.centring is None:
            return {}
        parts = split_sites(self.centring, self.free_sites)
        return {name: parts[name] for name in self.structure.effects}

    def _flat(self, sites: dict[str, Message], like: Tensor) -> Tensor:
        return torch.cat([sites[site.name]["value"].reshape(-1).to(like) for site in self.sites])

    def _free(self, sites: dict[str, Message], like: Tensor) -> Tensor:
        parts, centrings = [], self._centrings()
        for site in self.sites:
            if site.name not in sites:
                raise changed_sites(site.name)
            value = self.structure.latents[site.name].unconstrain(sites[site.name]["value"], sites[site.name]["fn"])
            if (centring := centrings.get(site.name)) is not None:
                value = shift_of(sites[site.name], centring).inverse(value.to(centring))
            parts.append(value.reshape(-1))
        return torch.cat([part.to(like.device, torch.float64) for part in parts])


def draw_from(distribution: Any) -> Tensor:
    """Draw from a distribution under vmap, which refuses torch's Dirichlet and Beta. Gammas serve for those."""
    inner = innermost(distribution)
    if not isinstance(inner, Beta | Dirichlet):
        return distribution.sample()
    concentration = inner._dirichlet.concentration if isinstance(inner, Beta) else inner.concentration
    shares = Gamma(concentration, torch.ones_like(concentration)).sample()
    shares = shares / shares.sum(-1, keepdim=True)
    return shares[..., 0] if isinstance(inner, Beta) else shares
