"""An unmodified Pyro model as a batched target."""

import contextlib
import os
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import pyro
import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import InputError, SamplingWarning, first_line
from ..support.devices import precise_dtype
from ..support.randomness import borrowed, categorical, make_generator, uniform
from ..targets.base import Site, Target, split_sites
from ..targets.interceptors import BatchedBuffers, NanForFailure
from .handler import unvalidated
from .joint import Joint, States
from .sites import dissect

LOOPED_STARTS = 256  # prior draws made one by one; chains may share a start
# A prior on a log or logit scale whose central 98% spans more than this, 13 decades, says nothing of where to start.
VAGUE_SPAN = 30.0
MAX_STATES = 256  # joint discrete states that are worth one model call each
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (torch.__file__, pyro.__file__, os.path.dirname(__file__))
)


class PyroTarget:
    """The posterior of ``model(*args, **kwargs)``."""

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise InputError(f"PyroTarget needs the model itself, uncalled; got {type(model).__name__}.")
        self.model, self.args, self.kwargs = model, args, kwargs

    def bind_model(self, device: torch.device | None, dtype: torch.dtype | None) -> "ModelTarget":
        return ModelTarget(self, device, dtype)


class ModelTarget(Target):
    """Runs the model under vmap if that gives what plain calls give, and otherwise row by row."""

    def __init__(self, source: PyroTarget, device: torch.device | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        args, kwargs = source.args, source.kwargs
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if device is not None:
            args, kwargs = tree_map(lambda leaf: leaf.to(device) if isinstance(leaf, Tensor) else leaf, (args, kwargs))
        home = device or next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), torch.device("cpu"))
        floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.get_default_dtype()]

        def model() -> Any:
            # Tensors that the model makes without naming a device must land beside its data.
            with home if home != torch.get_default_device() else contextlib.nullcontext():
                return source.model(*args, **kwargs)

        with unvalidated(), borrowed(make_generator(0, home)):
            anatomy = dissect(model, dtype, torch.zeros((), dtype=_widest(floats), device=home))
        latents = list(anatomy.latents.values())
        self.joint = Joint(model, anatomy)
        self.device = next((latent.device for latent in latents if latent.device.type != "cpu"), home)
        self.dtype = self.value_dtype = _widest([latent.dtype for latent in latents])
        self.sites, self.observed, self.data = self.joint.sites, anatomy.observed, anatomy.data
        # e^±10 spans nine decades; further out, a scale's square is soon lost to rounding.
        reach = [10.0 if latent.bounded else torch.inf for latent in latents for _ in range(latent.free.size)]
        self.reach = torch.tensor(reach, dtype=precise_dtype(self.device), device=self.device)
        self.dim = len(reach)
        self.cautions += anatomy.cautions
        if anatomy.flat_priors:
            self.no_evidence = f"the prior of {anatomy.flat_priors[0]!r} is improper"
        if anatomy.effects:
            flags = [name in anatomy.effects for name, each in anatomy.latents.items() for _ in range(each.free.size)]
            self.effects = torch.tensor(flags, device=self.device)
        self._bounded = any(latent.bounded for latent in latents)
        self._buffered = False
        self._vague: list[str] | None = None  # the sites whose prior is no place to start; found when first needed
        self._states: list[States] | None = None  # None: enumerate in one call
        with borrowed(make_generator(0, self.device)), torch.no_grad(), NanForFailure():
            self._choose_path()
        self.uniform = not self.pointwise

    def recentre(self, centring: Tensor | None) -> None:
        self.centring = self.joint.centring = centring

    def log_prob(self, z: Tensor) -> Tensor:
        log_p = self.nudged(z, None)
        if not self._bounded:
            return log_p
        # Out there, +inf is a power or a reciprocal that overflowed, and no singularity.
        return log_p.masked_fill(log_p.isposinf() & (z.abs() > 3 * self.reach).any(1), torch.nan)

    def nudged(self, z: Tensor, nudges: Tensor | None) -> Tensor:
        def at(states: States | None, row: Tensor, nudge: Tensor | None = None) -> Tensor:
            return self.joint.log_prob(row, states, nudge=nudge)

        rows = [z] if nudges is None else [z, nudges]
        choices: list[States | None] = [*self._states] if self._states else [None]
        values = [self._map(partial(at, states), *rows) for states in choices]
        return values[0] if len(values) == 1 else torch.stack(values).logsumexp(0)

    def conditionals(self, z: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.conditionals, z)

    def constrain(self, z: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.constrain, z) if self._bounded or self.centring is not None else z

    def reported(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.centring is None:
            return super().reported(z)
        with NanForFailure():
            return self._map(self.joint.reported, z)

    def unconstrain(self, x: Tensor) -> Tensor:
        with NanForFailure():
            return self._map(self.joint.unconstrain, x.to(self.reach))

    def default_starts(self, count: int, generator: Generator) -> Tensor:
        spare = 4 * uniform((count, self.dim), self.reach, generator) - 2  # Stan's default start
        if self._vague is None:
            self._vague = self._vague_sites()
        z = self._prior_draws(spare, self._vague, generator)
        return torch.where(z.isfinite(), z, spare)

    def _prior_draws(self, spare: Tensor, vague: list[str], generator: Generator) -> Tensor:
        draw = partial(self.joint.draw_prior, vague=vague)
        with borrowed(generator), NanForFailure():
            try:
                return self._map(draw, spare, randomness="different")
            except RuntimeError:  # a sampler that vmap cannot batch, such as one that rejects in a loop
                z = self._map(draw, spare[:LOOPED_STARTS], loop=True)
                return z[torch.arange(len(spare), device=z.device) % len(z)]

    def _vague_sites(self) -> list[str]:
        """Such as a Gamma(0.001, 0.001), whose draws lie all over 300 decades."""
        if not self._bounded:
            return []
        generator = make_generator(0, self.device)
        z = self._prior_draws(4 * uniform((LOOPED_STARTS, self.dim), self.reach, generator) - 2, [], generator)
        ordered, ends = z.nan_to_num(torch.inf, torch.inf, -torch.inf).sort(0).values, LOOPED_STARTS // 100
        wide = ~(ordered[-1 - ends] - ordered[ends] < VAGUE_SPAN) & self.reach.isfinite()
        return [name for name, part in split_sites(wide, self.joint.free_sites).items() if part.any()]

    def derive(self, x: Tensor) -> dict[str, Tensor]:
        return self._values(x, None, self.derived) if self.derived else {}

    def discrete_sites(self, x: Tensor, generator: Generator) -> dict[str, Tensor]:
        """The discrete sites drawn given each row of ``x``, and the deterministic sites that depend on them."""
        anatomy, states = self.joint.anatomy, self._draw_states(x, generator)
        values = {name: anatomy.discretes[name].values[index] for name, index in states.items()}
        dependent = [site for site in anatomy.derived if site not in self.derived]
        return {**values, **(self._values(x, states, dependent) if dependent else {})}

    def log_likelihood(self, x: Tensor, generator: Generator) -> dict[str, Tensor]:
        pointwise = partial(self.joint.log_likelihood, marginal=self._states is None)
        return self._map(pointwise, x, self._draw_states(x, generator))

    def _values(self, x: Tensor, states: States | None, sites: list[Site]) -> dict[str, Tensor]:
        values = partial(self.joint.values, names=[site.name for site in sites])
        with NanForFailure():
            if states is None:
                return self._map(partial(values, states=self.joint.first_states), x)
            return self._map(values, x, states)

    def _draw_states(self, x: Tensor, generator: Generator) -> States:
        discretes = self.joint.anatomy.discretes
        if not discretes:
            return {}
        if self._states is not None:
            joint = [self._map(partial(self.joint.log_prob, states=each, free=False), x) for each in self._states]
            chosen = categorical(torch.stack(joint).softmax(0), uniform((len(x),), x, generator))
            return {name: torch.stack([each[name] for each in self._states])[chosen] for name in discretes}
        # The gradient of the summed-out density with respect to a site's tilt is that site's posterior marginal.
        # Outer plates go first and are then pinned, which leaves the elements of an inner site independent.
        states, tilts = {}, {}
        for name, each in sorted(discretes.items(), key=lambda item: item[1].depth):
            with torch.enable_grad():
                tilts[name] = x.new_zeros(len(x), len(each.values), *each.batch_shape).requires_grad_()
                total = self._map(lambda row, tilts: self.joint.log_prob(row, None, False, tilts), x, tilts).sum()
                marginals = torch.autograd.grad(total, tilts[name])[0].transpose(0, 1)
            states[name] = categorical(marginals, uniform(marginals.shape[1:], x, generator) * marginals.sum(0))
            tilts[name] = _pin(states[name], len(each.values), x).movedim(-1, 1)
        return states

    def _map(self, function: Callable, *rows: Any, loop: bool = False, randomness: str = "error") -> Any:
        def buffered(*row: Any) -> Any:
            with BatchedBuffers(row[0]):
                return function(*row)

        with unvalidated():
            if not (loop or self.pointwise):
                return torch.vmap(buffered if self._buffered else function, randomness=randomness)(*rows)
            results = [function(*tree_map(lambda leaf, i=i: leaf[i], rows)) for i in range(len(rows[0]))]
        return tree_map(lambda *leaves: torch.stack(leaves), *results)

    def _choose_path(self) -> None:
        """The fastest way to run the model that agrees with plain executions at a few points."""
        joint, discretes = self.joint, self.joint.anatomy.discretes
        z = 2 * uniform((4, self.dim), self.reach, None) - 1
        states = {
            name: torch.randint_like(joint.first_states[name], len(each.values)) for name, each in discretes.items()
        }
        plain = self._map(partial(joint.log_prob, states=states), z, loop=True)
        pinned = {name: _pin(states[name], len(each.values), z).movedim(-1, 0) for name, each in discretes.items()}
        faults: list[Exception] = []
        few = joint.count_states() < MAX_STATES + 1
        for self.pointwise, enumerated, self._buffered in product((False, True), (True, False), (False, True)):
            if (enumerated and not discretes) or not (enumerated or few) or (self.pointwise and self._buffered):
                continue
            try:
                values = self._map(partial(joint.log_prob, states=None if enumerated else states, tilts=pinned), z)
                finite = plain.isfinite()
                if not torch.allclose(values[finite], plain[finite], rtol=1e-3, atol=1e-2):
                    raise RuntimeError("a batched execution disagrees with a plain one")
            except Exception as error:  # the plain executions passed, so this is about batching and not a bug
                faults.append(error)
                continue
            self._states = None if enumerated else joint.all_states()
            break
        else:
            raise InputError(
                f"The discrete site {next(iter(discretes))!r} cannot be summed out: {_blame(faults[-1])}. Put it in "
                "a vectorised plate or a pyro.markov loop, and index with it so that extra axes on the left broadcast."
            ) from faults[-1]
        if self.pointwise or (discretes and not enumerated):
            how = "one chain" if self.pointwise else "one discrete state"
            message = f"The model cannot be batched, so it runs for {how} at a time, which is right but slow: "
            message += f"{_blame(faults[1])}. torch.where can replace an `if` on a latent."
            warnings.warn(message, SamplingWarning, stacklevel=2)
        self._find_derived(z, states)

    def _find_derived(self, z: Tensor, states: States) -> None:
        """Keep the deterministic sites that do not depend on a discrete one."""
        joint = self.joint
        self.derived = joint.anatomy.derived
        if not states:
            return
        names, x = [site.name for site in self.derived], self.constrain(z)[0]
        last = {name: joint.first_states[name] + len(each.values) - 1 for name, each in joint.anatomy.discretes.items()}
        with unvalidated():
            for other in [states, last, *(self._states or [])]:
                if not torch.allclose(joint.constrain(z[0]), joint.constrain(z[0], other), equal_nan=True):
                    raise InputError(
                        f"A continuous site's support depends on the discrete site {next(iter(states))!r} or a later "
                        "one, so it has no value once that is summed out. Sample it on a fixed support and rescale."
                    )
                first, second = joint.values(x, joint.first_states, names), joint.values(x, other, names)
                self.derived = [site for site in self.derived if torch.equal(first[site.name], second[site.name])]


def _widest(dtypes: list[torch.dtype]) -> torch.dtype:
    return max(dtypes, key=lambda dtype: dtype.itemsize)


def _pin(index: Tensor, count: int, like: Tensor) -> Tensor:
    """A tilt, with the states on the last axis, that rules out all but ``index``."""
    return (one_hot(index, count).to(like) - 1) * 1e20


def _blame(error: Exception) -> str:
    """The last line of the user's own code that an exception passed through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_LIBRARIES)]
    place = f"{frames[-1].filename}, line {frames[-1].lineno} (`{frames[-1].line}`) gave " if frames else ""
    return place + first_line(error)[:120]
