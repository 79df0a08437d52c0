"""An unmodified Pyro model as a batched target."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch._C._functorch import is_batchedtensor
from torch.distributions import Distribution

from ..errors import InputError
from ..support.randomness import borrowed, categorical, make_generator, uniform
from ..support.threads import exclusively
from ..targets.base import Target
from ..targets.branch_cuts import BranchCuts
from ..targets.interceptors import NanForFailure
from ..targets.shortcuts import BATCHING, CENTRING, ENUMERATION, FLOAT32, OF_MODELS, UNCHECKED, Disproved
from ..targets.sites import Columns, Site, Space
from ..targets.support_check import within_limits
from . import reference
from .batching import Batching
from .binding import bind_joint
from .discrete import pin
from .handler import unvalidated
from .joint import Joint, States
from .latent import Latent
from .predictive import Predictor
from .runner import Runner
from .sites import TooManyValues
from .starts import Starts

RESOLVED = 1e-9  # an effect's sd over its size, below which it is lost to rounding in the plain coordinates


class PyroTarget:
    """The posterior of an unmodified Pyro model, called as ``model(*args, **kwargs)``."""

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise InputError(f"PyroTarget needs the model itself, uncalled; got {type(model).__name__}.")
        self.model, self.args, self.kwargs = model, args, kwargs

    @exclusively()
    def bind_model(self, device: torch.device | None, dtype: torch.dtype | None) -> "ModelTarget":
        return ModelTarget(self, device, dtype)


class ModelTarget(Target):
    checks_tails = True

    def __init__(self, source: PyroTarget, device: torch.device | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.source = source
        self.joint, data_device, self._with_arguments = bind_joint(
            source.model, source.args, source.kwargs, device, dtype
        )
        structure, latents = self.joint.structure, list(self.joint.structure.latents.values())
        self.device = next((latent.device for latent in latents if latent.device.type != "cpu"), data_device)
        self.dtype = self.value_dtype = self.draw_dtype = structure.dtype
        self.recoded = "masks" if structure.masked else "angles" if any(latent.angle for latent in latents) else None
        # e^±10 spans nine decades; further out, a scale's square is soon lost to rounding.
        reach = self._each(lambda each: 2.0 if each.angle == "whole" else 10.0 if each.bounded else torch.inf)
        self.dim = len(reach)
        if not self.dim:
            raise InputError("Every continuous latent of the model is masked out, so there is nothing to sample.")
        masked_out = torch.cat([latent.masked_out.flatten().to(self.device) for latent in latents])
        fixed = masked_out | torch.cat([latent.fixed.flatten().to(self.device) for latent in latents])
        self.columns = Columns(
            self.joint.sites, structure.derived, structure.observed, structure.data, fixed, masked_out
        )
        self.cautions += structure.cautions
        simplexes = {each.site.name: each.site.shape[-1] for each in latents if each.simplex and each.free.size}
        if structure.flat_priors:
            self.no_evidence = f"the prior of {structure.flat_priors[0]!r} is improper"
        effects = self._each(lambda each: each.site.name in structure.effects).bool() if structure.effects else None
        self.space = Space(self.joint.free_sites, reach, simplexes=simplexes, effects=effects)
        if any(latent.angle == "whole" for latent in latents):
            self._add_angles(latents)
        self._bounded = any(latent.bounded for latent in latents)
        self._identity = not any(latent.bounded or latent.live is not None for latent in latents)
        unused = {CENTRING: not structure.effects, ENUMERATION: not structure.discretes}
        self.shortcuts = tuple(name for name in OF_MODELS if not unused.get(name))
        self.runner = Runner(self.joint, Distribution._validate_args)
        self.starts = Starts(self.runner, self.space.reach)
        with borrowed(make_generator(0, self.device)), torch.no_grad(), NanForFailure():
            self._probes, states = 2 * uniform((2, self.dim), self.space.reach, None) - 1, self.joint.random_states()
            self.runner.check_steady(self._probes[:1], states)
            self.runner.choose(self._probes)
            self._take_runner()
            self._find_derived(self._probes[0], states)

    def _take_runner(self) -> None:
        runner = self.runner
        self._map, self.notice, self.pointwise, self.uniform = (
            runner.map,
            runner.notice,
            runner.pointwise,
            not runner.pointwise,
        )
        self.invertible = not runner.pointwise
        self.fan_out = len(runner.states or ()) if runner.summing == "rows" else 1

    def _apply_dropped(self) -> None:
        dropped, structure, hints = self.dropped, self.joint.structure, self.starts.hints
        self.joint, self.runner = Joint(self.joint.model, structure, UNCHECKED in dropped), copy.copy(self.runner)
        self.runner.joint, self.runner.dropped = self.joint, dropped
        if not dropped.isdisjoint([ENUMERATION, BATCHING]):
            with torch.no_grad(), NanForFailure():
                self.runner.choose(self._probes)
        self._take_runner()
        self.starts = Starts(self.runner, self.space.reach)
        self.starts.hints = hints
        if FLOAT32 in dropped:
            self.dtype = self.value_dtype = torch.float64
        if UNCHECKED in dropped:
            known = self._each(lambda each: each.site.name in structure.known_priors).bool()
            self.space = replace(self.space, exact_tails=known)
        if CENTRING in dropped:
            self.space = replace(self.space, effects=None)

    def reference(self, z: Tensor) -> list[float]:
        joint = Joint(self.joint.model, self.joint.structure, checked=True)
        in_float64, as_given = copy.copy(self.runner), copy.copy(self.runner)
        for runner, dropped in ((in_float64, {UNCHECKED, FLOAT32}), (as_given, {UNCHECKED})):
            runner.joint, runner.dropped, runner.helped = joint, self.dropped | dropped, True

        def at(point: Tensor) -> float:
            self.usage.charge(1)
            for runner in (in_float64, as_given):
                try:
                    return reference.log_density(runner, point)
                except (Disproved, TooManyValues):
                    raise
                except Exception:  # it insists on float32; or it leaves sites out where it fails
                    continue
            return math.nan

        with torch.no_grad():
            return [at(point) for point in z]

    def uncentred(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.centring is None:
            return super().uncentred(z)
        exact = self.without(self.dropped | {FLOAT32}).centred(self.centring)
        plain, _, sd = exact.conditionals(z).unbind(1)
        return plain.where(sd.abs() > RESOLVED * plain.abs(), torch.nan), exact.reported(z)[1]

    def _each(self, value: Callable[[Latent], float]) -> Tensor:
        """``[dim]``: each site's value, at its places in z."""
        values = [value(latent) for latent in self.joint.structure.latents.values() for _ in range(latent.free.size)]
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def _add_angles(self, latents: list[Latent]) -> None:
        period = self._each(lambda each: 2 * math.pi if each.angle == "whole" else torch.inf)
        self.space = replace(self.space, branch_cuts=BranchCuts(period, -period / 2, -period / 2))
        flags = [latent.angle == "whole" for latent in latents for _ in range(latent.site.size)]
        masked_out = torch.cat([latent.masked_out.flatten().to(self.device) for latent in latents])
        self._angles = torch.tensor(flags, device=self.device) & ~masked_out  # of x
        self._angle_places = self._angles.nonzero()[:, 0], period.isfinite().nonzero()[:, 0]  # of x and of z

    def centred(self, centring: Tensor | None) -> "ModelTarget":
        twin = copy.copy(self)
        twin.joint = copy.copy(self.joint)
        twin.centring = twin.joint.centring = centring
        return twin

    def log_prob(self, z: Tensor) -> Tensor:
        log_p = self.nudged(z, None)
        if self.safe_limits is not None:
            return within_limits(z, log_p, self.safe_limits, self.dtype)
        if not self._bounded:
            return log_p
        # Out there, +inf is a power or a reciprocal that overflowed, and no singularity.
        return log_p.masked_fill(log_p.isposinf() & (z.abs() > 3 * self.space.reach).any(1), torch.nan)

    def terms(self, z: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.factors, z)

    def nudged(self, z: Tensor, nudges: Tensor | None) -> Tensor:
        def at(states: States | None, row: Tensor, nudge: Tensor | None = None) -> Tensor:
            return self.joint.log_prob(row, states, nudge=nudge)

        values = self.runner.by_state(at, *([z] if nudges is None else [z, nudges]))
        return values[0] if len(values) == 1 else values.logsumexp(0)

    def conditionals(self, z: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.conditionals, z)

    def constrain(self, z: Tensor) -> Tensor:
        if self._identity and self.centring is None:
            return z
        with NanForFailure():
            return self._unwrapped(self._map(self.joint.constrain, z), z)

    def reported(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.centring is None:
            return super().reported(z)
        with NanForFailure():
            x, added = self._map(self.joint.reported, z)
        return self._unwrapped(x, z), added

    def _unwrapped(self, x: Tensor, z: Tensor) -> Tensor:
        return (
            x
            if self.space.period is None
            else x.index_copy(1, self._angle_places[0], z.index_select(1, self._angle_places[1]))
        )

    def wrap(self, x: Tensor) -> Tensor:
        return x if self.space.period is None else torch.where(self._angles, (x + math.pi) % (2 * math.pi) - math.pi, x)

    def unconstrain(self, x: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.unconstrain, self.wrap(x.to(self.space.reach)), helped=True)

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        return self.space.into_branch(self.starts.draw(count, generator))

    def derive(self, x: Tensor) -> dict[str, Tensor]:
        return self._values(x, None, self.columns.derived) if self.columns.derived else {}

    def discrete_sites(self, x: Tensor, generator: Generator, dependent: bool) -> dict[str, Tensor]:
        """The discrete sites drawn given each row of ``x``, with or without the sites ``dependent`` on them."""
        structure, states = self.joint.structure, self._draw_states(x, generator)
        values = {name: structure.discretes[name].values[index] for name, index in states.items()}
        sites = [site for site in structure.derived if dependent and site not in self.columns.derived]
        return {**values, **(self._values(x, states, sites) if sites else {})}

    def predictor(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Callable[..., dict[str, Tensor]]:
        """What runs the model forward at these arguments; or at the fit's, if it needs some and none are given."""
        model = self._with_arguments(args, kwargs)
        if not args and not kwargs:
            try:
                inspect.signature(getattr(self.source.model, "forward", self.source.model)).bind()
            except TypeError:
                model = self.joint.model
        predictor = Predictor(model, self.runner, self._draw_states)
        return lambda x, generator: self._as_returned(predictor(x, generator))

    def replicator(self) -> Callable[..., dict[str, Tensor]]:
        """What draws the observed sites anew."""
        predictor, observed = self.predictor(self.source.args, self.source.kwargs), self.columns.observed

        def replicates(x: Tensor, generator: Generator) -> dict[str, Tensor]:
            sites = predictor(x, generator)
            return {site.name: sites[site.name] for site in observed}

        return replicates

    def log_likelihood(self, x: Tensor, generator: Generator) -> dict[str, Tensor]:
        pointwise = partial(self.joint.log_likelihood, marginal=self.runner.states is None)
        return self._as_returned(self._map(pointwise, x, self._draw_states(x, generator)))

    def _values(self, x: Tensor, states: States | None, sites: list[Site]) -> dict[str, Tensor]:
        values = partial(self.joint.values, names=[site.name for site in sites])
        with NanForFailure():
            if states is None:
                return self._as_returned(self._map(partial(values, states=self.joint.first_states), x))
            return self._as_returned(self._map(values, x, states))

    def _as_returned(self, sites: dict[str, Tensor]) -> dict[str, Tensor]:
        if self.dtype == self.draw_dtype:
            return sites
        return {name: each.to(self.draw_dtype) if each.is_floating_point() else each for name, each in sites.items()}

    def _draw_states(self, x: Tensor, generator: Generator) -> States:
        discretes = self.joint.structure.discretes
        if not discretes:
            return {}
        if self.runner.states is not None:
            joint = self.runner.by_state(lambda states, row: self.joint.log_prob(row, states, free=False), x)
            chosen = categorical(joint.softmax(0), uniform((len(x),), x, generator))
            return {name: each[chosen] for name, each in self.runner.stacked.items()}
        # The gradient of the summed-out density with respect to a site's tilt is that site's posterior marginal.
        # Outer plates go first and are then pinned, which leaves the elements of an inner site independent.
        states, tilts = {}, {}
        for name, each in sorted(discretes.items(), key=lambda item: item[1].depth):
            with torch.enable_grad():
                tilts[name] = x.new_zeros(len(x), len(each.values), *each.batch_shape).requires_grad_()
                total = self._map(lambda row, tilts: self.joint.log_prob(row, None, False, tilts), x, tilts).sum()
                marginals = torch.autograd.grad(total, tilts[name])[0].transpose(0, 1)
            states[name] = categorical(marginals, uniform(marginals.shape[1:], x, generator) * marginals.sum(0))
            tilts[name] = pin(states[name], len(each.values), x).movedim(-1, 1)
        return states

    def _find_derived(self, z: Tensor, states: States) -> None:
        """Keep the deterministic sites that do not depend on a discrete one."""
        joint = self.joint
        if not states:
            return
        last = {
            name: joint.first_states[name] + len(each.values) - 1 for name, each in joint.structure.discretes.items()
        }
        with unvalidated(), Batching():
            x = joint.constrain(z)
            every = [states, last, *((self.runner.states or []) if self.runner.summing == "loop" else [])]
            if not all(torch.allclose(x, joint.constrain(z, other), equal_nan=True) for other in every):
                raise InputError(
                    f"A continuous site's support depends on the discrete site {next(iter(states))!r} or a later "
                    "one, so it has no value once that is summed out. Sample it on a fixed support and rescale."
                )
        if self.columns.derived:
            dependent = self._dependent(x, every)
            derived = [site for site in self.columns.derived if site.name not in dependent]
            self.columns = replace(self.columns, derived=derived)

    def _dependent(self, x: Tensor, every: list[States]) -> set[str]:
        """The deterministic sites that are computed from a discrete one, which vmap shows whatever their values are."""
        joint, names, found = self.joint, [site.name for site in self.columns.derived], set[str]()

        def note(row: Tensor, states: States) -> Tensor:
            found.update(name for name, value in joint.values(x, states, names).items() if is_batchedtensor(value))
            return row

        with unvalidated():
            try:
                batch = {name: each[None] for name, each in every[0].items()}
                torch.vmap(lambda row, states: Batching(row).run(note, row, states))(x[None], batch)
            except (RuntimeError, TypeError, IndexError):  # it branches on one, and then every state is at hand
                with Batching():
                    first, *others = (joint.values(x, states, names) for states in [joint.first_states, *every])
                found = {name for name in names if not all(first[name].equal(other[name]) for other in others)}
        return found
