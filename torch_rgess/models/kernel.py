"""The sampler as a kernel for ``pyro.infer.MCMC``."""

import os
import warnings
from collections.abc import Callable
from inspect import signature
from typing import Any

import pyro
import torch
from pyro.distributions import ImproperUniform, constraints
from pyro.infer import NUTS
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Independent, Normal

from ..errors import InputError, SamplingWarning
from ..results.result import Result
from ..sampling import sample
from ..targets.base import split_sites
from .target import PyroTarget

Params = dict[str, Tensor]


class RGESS(MCMCKernel):
    """Stands where ``NUTS(model)`` or ``NUTS(potential_fn=...)`` stood.

    Pyro asks for one draw at a time. Behind it, a whole population is warmed up and sampled first, and its draws
    are handed out across the chains, so successive ones are nearly independent. ``options`` go to ``sample``.
    After a run in this process, ``result`` holds the population's full result.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Params], Tensor] | None = None,
        **options: Any,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise InputError("Give RGESS either a model or a potential_fn.")
        # A model's draws are already constrained; a potential's are mapped by Pyro, with any transforms given.
        transforms = options.pop("transforms", None)
        self.transforms: dict[str, Any] = (transforms or {}) if model is None else {}
        ours, nuts = signature(sample).parameters, signature(NUTS).parameters
        if unknown := [name for name in options if name not in ours and name not in nuts]:
            raise InputError(f"RGESS has no option {unknown[0]!r}. It takes those of rg.sample.")
        if ignored := [name for name in options if name not in ours]:
            warnings.warn(f"RGESS ignores NUTS's {', '.join(ignored)}.", SamplingWarning, stacklevel=2)
        self.model, self.potential_fn = model, potential_fn
        self.options = {name: value for name, value in options.items() if name in ours}
        self.result: Result | None = None
        self._given: Params | None = None
        self._runs, self._process = 0, os.getpid()
        self._warnings: list[str] = []
        self._converged = True
        self._queue: Params = {}
        self._next = self._skip = self._handed = 0
        self._diverged: list[bool] = []  # of the queue's draws
        self._divergences: list[int] = []  # their numbers among those handed out

    @property
    def initial_params(self) -> Params | None:
        return self._take(0) if self._queue else self._given

    @initial_params.setter
    def initial_params(self, params: Params) -> None:
        self._given = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._skip, self._warnings, self._converged = warmup_steps, [], True
        self._handed, self._divergences = 0, []
        if os.getpid() != self._process:  # one of MCMC's worker processes, which Pyro has given a seed of its own
            self._runs = torch.initial_seed() % 2**31 * 2**10
            torch.set_num_threads(1)  # a forked copy of a thread pool would hang
        self._target = PyroTarget(self.model, *args, **kwargs) if self.model is not None else self._wrapped_potential()
        self._refill()

    def sample(self, params: Params) -> Params:
        if self._skip > 0:  # the population has had its own warm-up
            self._skip -= 1
            return params
        if self._next == len(next(iter(self._queue.values()))):
            self._refill()
        if self._diverged and self._diverged[self._next]:
            self._divergences.append(self._handed)
        self._next, self._handed = self._next + 1, self._handed + 1
        return self._take(self._next - 1)

    def diagnostics(self) -> dict[str, Any]:
        assert self.result is not None
        return {
            "divergences": list(self._divergences),
            "acceptance rate": self.result.diagnostics["jump_acceptance"],
            "converged": self._converged,
            "warnings": list(self._warnings),
            "log evidence": self.result.log_evidence,
            "mode masses": [mode.mass for mode in self.result.modes],
        }

    def logging(self) -> dict[str, str]:
        return {"converged": str(self._converged)}

    def cleanup(self) -> None:
        self._queue, self._target = {}, None

    def _refill(self) -> None:
        options = {"progress": False, **self.options}
        # Like Pyro's own kernels, this one follows pyro.set_rng_seed unless it has a seed of its own.
        seed = options.pop("seed", None)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed + self._runs
        if self.model is None:
            options.setdefault("init", self._around_given())
        self.result = result = sample(self._target, seed=seed, **options)
        self._runs += 1
        self._converged &= result.converged
        self._warnings += [warning for warning in result.warnings if warning not in self._warnings]
        # The last draw of every chain first, then ten draws earlier, and so on, to keep correlated draws far apart.
        order = torch.arange(result.draws.shape[1], device="cpu")
        order = order.flip(0)[(order % 10).argsort(stable=True)]
        shuffled = torch.randperm(len(result.draws), generator=torch.Generator().manual_seed(seed), device="cpu")
        flat = result.draws[shuffled][:, order].transpose(0, 1).flatten(0, 1).to(result._target.device)
        self._queue, self._next = split_sites(flat, result._layout.latents), 0
        flags = result.sample_stats.get("diverging")
        self._diverged = [] if flags is None else flags[shuffled][:, order].T.flatten().tolist()

    def _take(self, index: int) -> Params:
        return {name: values[index] for name, values in sorted(self._queue.items())}

    def _wrapped_potential(self) -> Any:
        """The potential as a model with flat priors, so that it is batched, or not, like any other."""
        given, potential = self._given, self.potential_fn
        if not given or potential is None:
            raise InputError("A potential_fn needs MCMC(..., initial_params=...), which gives the parameters' shapes.")

        def model(*_: Tensor) -> None:
            flat = {name: ImproperUniform(constraints.real, (), value.shape) for name, value in given.items()}
            pyro.factor("potential", -potential({name: pyro.sample(name, prior) for name, prior in flat.items()}))

        return PyroTarget(model, *given.values())  # the arguments tell it the dtype and the device

    def _around_given(self) -> Independent:
        assert self._given is not None
        return Independent(Normal(torch.cat([value.detach().reshape(-1) for value in self._given.values()]), 2.0), 1)
