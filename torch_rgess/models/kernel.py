"""The sampler as a kernel for ``pyro.infer.MCMC``."""

import multiprocessing
import os
import secrets
import warnings
from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, constraints
from pyro.infer import HMC, NUTS
from pyro.infer.mcmc.api import MAX_SEED
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..errors import InputError, SamplingWarning
from ..results.result import Result
from ..sampling import sample
from ..support.devices import check_device, check_dtype
from ..support.threads import exclusively
from . import contract
from .contract import Order, Params, Transforms
from .shares import Share, among_workers, dealt
from .sites import NO_LATENT
from .target import ModelTarget, PyroTarget


class RGESS(MCMCKernel):
    """This sampler as a Pyro MCMC kernel. It stands where ``NUTS(model)`` or ``NUTS(potential_fn=...)`` stood.

    Pyro asks for one draw at a time. Behind it, one population is warmed up and sampled for all of Pyro's chains, as
    large as ``num_samples`` calls for. The draws handed out are nearly independent. ``options`` go to ``sample``. As
    with NUTS, hooks and ``initial_params`` hold unconstrained values, and ``transforms`` maps to them. After a run in
    this process, ``result`` holds the population's full result.
    """

    # For a kernel that release 0.1 pickled.
    _strategy: Callable | None = None
    _target: "_Started | None" = None
    _automatic: Transforms | None = None  # the transforms, where the user gave none
    _order: Order | None = None
    _chain: int | None = None  # Pyro's number for it, until it has taken its share
    _in_worker = False
    _name = ""  # under which its workers meet

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Params], Tensor] | None = None,
        **options: Any,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise InputError("Give RGESS either a model or a potential_fn.")
        self.transforms: Transforms | None = options.pop("transforms", None)
        self._strategy = options.pop("init_strategy", None)
        ours, theirs = signature(sample).parameters, {*signature(NUTS).parameters, *signature(HMC).parameters}
        if unknown := [name for name in options if name not in ours and name not in theirs]:
            raise InputError(f"RGESS has no option {unknown[0]!r}. It takes those of rg.sample.")
        if ignored := [name for name in options if name not in ours]:
            warnings.warn(f"RGESS ignores NUTS's and HMC's {', '.join(ignored)}.", SamplingWarning, stacklevel=2)
        self.model, self.potential_fn = model, potential_fn
        self.options = {name: value for name, value in options.items() if name in ours}
        self.result: Result | None = None
        self._given: Params | None = None
        self._runs, self._process = 0, os.getpid()
        self._name, self._warnings = secrets.token_hex(8), list[str]()
        self._shares: dict[int, Share] = {}  # of the chains that are still to come, in this process
        self._facts: dict[str, Any] = {}
        self._converged = True
        self._queue: Params = {}
        self._next = self._skip = self._handed = 0
        self._diverged: list[bool] = []  # of the queue's draws
        self._divergences: list[int] = []  # their numbers among those handed out

    def __getstate__(self) -> dict[str, Any]:
        # A bound model does not pickle, and each process sets up its own.
        return {**self.__dict__, "_target": None, "_order": contract.order_for(self)}

    @property
    def initial_params(self) -> Params | None:
        if self._target is None:
            return self._given
        if not self._queue:  # not in setup, which Pyro also calls just to learn the transforms
            self._refill()
        return self._take(0)

    @initial_params.setter
    def initial_params(self, params: Params) -> None:
        self._given = params

    @exclusively()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._skip, self._warnings, self._converged = warmup_steps, [], True
        self._handed, self._divergences = 0, []
        if os.getpid() != self._process:  # one of MCMC's worker processes
            torch.set_num_threads(1)  # a forked copy of a thread pool would hang
        self._queue, self._next = {}, 0
        self._chain, self._in_worker = contract.chain_of(self)
        self._order = contract.order_for(self) or self._order  # a spawned worker has it from its parent
        self._shares = self._shares if self._chain and not self._in_worker else {}
        if self.model is None:
            self._target = _Started(self._wrapped_potential(), self.options)
            return
        self._target = _Started(PyroTarget(self.model, *args, **kwargs), self.options)
        # MCMC undoes its own transforms if it has any, and they may be this kernel's from an earlier run.
        theirs = getattr(contract.driving(self), "transforms", None)
        self.transforms = self.transforms if theirs is None else theirs
        if self.transforms is None or (self.transforms is self._automatic and os.getpid() == self._process):
            self.transforms = self._automatic = {} if self._automatic is None else self._automatic
            self.transforms.update(contract.own_transforms(self._target.bound))

    def sample(self, params: Params) -> Params:
        if self._skip > 0:  # the population has had its own warm-up
            self._skip -= 1
            return params
        if not self._queue or self._next == len(next(iter(self._queue.values()))):
            self._refill()
        if self._diverged and self._diverged[self._next]:
            self._divergences.append(self._handed)
        self._next, self._handed = self._next + 1, self._handed + 1
        return self._take(self._next - 1)

    def diagnostics(self) -> dict[str, Any]:
        verdict = {"converged": self._converged, "warnings": list(self._warnings)}
        return {"divergences": list(self._divergences), **self._facts, **verdict}

    def logging(self) -> dict[str, str]:
        return {"converged": str(self._converged)}

    def cleanup(self) -> None:
        self._queue, self._target = {}, None

    @exclusively()
    def _refill(self) -> None:
        """Get more draws: this chain's share of the one run for all, and if that is used up, a run of its own."""
        order, chain, own = self._order, self._chain, [self._given] if self._given else []
        self._chain = None
        if order is None or chain is None:
            (share,) = self._deal(1, own, None, self._seed())
        elif self._in_worker:
            # Pyro seeds its workers, and starts them, with consecutive numbers.
            seed = self._seed(shared=(torch.initial_seed() - chain) % MAX_SEED)
            first = multiprocessing.current_process()._identity[-1] - chain
            run = f"{self._name}-{os.getppid()}-{first}-{seed}"
            share = among_workers(run, chain, partial(self._deal, order.chains, order.starts or own, order.draws, seed))
        else:
            if chain not in self._shares:
                shares = self._deal(order.chains, order.starts or own, order.draws, self._seed())
                self._shares = dict(enumerate(shares))
            share = self._shares.pop(chain)
        self._queue, self._diverged, self._facts, self._next = *share, 0
        self._converged &= share.facts["converged"]
        self._warnings += [warning for warning in share.facts["warnings"] if warning not in self._warnings]
        if not len(next(iter(self._queue.values()))):  # the options allow fewer draws than Pyro has chains
            self._refill()

    def _seed(self, shared: int | None = None) -> int:
        """The run's seed. Like Pyro's own kernels, this one follows ``pyro.set_rng_seed`` unless it was given one.

        Each of Pyro's worker processes has its own stream, so for a run in common they give a ``shared`` number.
        """
        seed, self._runs = self.options.get("seed"), self._runs + 1
        if seed is None and shared is None:
            return int(torch.randint(2**62, (), device="cpu"))
        own = 0 if os.getpid() == self._process else torch.initial_seed()
        return (seed or 0) + (own if shared is None else shared) % 2**31 * 2**10 + self._runs - 1

    def _deal(self, chains: int, starts: list[Params], draws: int | None, seed: int) -> list[Share]:
        assert self._target is not None
        transforms = (self.transforms or {}) if self.model is not None else {}  # a potential's are Pyro's own affair
        if starts or self._strategy is not None:
            self._target.hints = partial(
                contract.hints, starts=starts, transforms=transforms, strategy=self._strategy, seed=seed
            )
        sized = any(self.options.get(name) is not None for name in ("num_samples", "num_chains", "stop"))
        self._target.demand = None if sized or draws is None else chains * draws
        self.result = sample(self._target, **{"progress": False, **self.options, "seed": seed})
        return dealt(self.result, transforms, chains, seed)

    def _take(self, index: int) -> Params:
        return {name: values[index] for name, values in sorted(self._queue.items())}

    def _wrapped_potential(self) -> PyroTarget:
        """The potential as a model with flat priors, so that it is batched, or not, like any other."""
        given, potential = self._given, self.potential_fn
        if given == {}:
            raise InputError(NO_LATENT)
        if not given or potential is None:
            raise InputError("A potential_fn needs MCMC(..., initial_params=...), which gives the parameters' shapes.")

        def model(*_: Tensor) -> None:
            flat = {name: ImproperUniform(constraints.real, (), value.shape) for name, value in given.items()}
            params = {name: pyro.sample(name, prior) for name, prior in flat.items()}
            with poutine.block():  # one from initialize_model runs a model of its own
                energy = potential(params)
            pyro.factor("potential", -energy)

        return PyroTarget(model, *given.values())  # the arguments tell it the dtype and the device


class _Started:
    """A model that is bound once for its transforms and its runs, with hints of where to start."""

    def __init__(self, source: PyroTarget, options: dict[str, Any]) -> None:
        device, dtype = options.get("device"), check_dtype(options.get("dtype"))
        self.source, self.bound = source, source.bind_model(None if device is None else check_device(device), dtype)
        self.hints: Callable[[ModelTarget], Tensor] | None = None
        self.demand: int | None = None
        self._used = False

    def bind_model(self, device: torch.device | None, dtype: torch.dtype | None) -> ModelTarget:
        target = self.source.bind_model(device, dtype) if self._used else self.bound
        target.starts.hints, self._used = self.hints and self.hints(target), True  # a run leaves its tuning on it
        target.demand = self.demand
        return target
