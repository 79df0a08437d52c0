"""What the user asked for, checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from ..errors import InputError, check_amount, check_count
from ..mixtures.mixture import Mixture
from ..options import MAX_CHAINS, MAX_DRAWS, MAX_EXPLORATION, Execution, Output, Sampler, Stop
from ..targets.binding import as_init

COUNTS = {
    "num_chains": (1, MAX_CHAINS),
    "num_samples": (1, MAX_DRAWS),
    "warmup_steps": (0, MAX_DRAWS),
    "seed": (0, math.inf),
}


@dataclass(frozen=True)
class Request:
    """The arguments of ``sample`` that are not about the target. None leaves a choice to the plan."""

    init: Tensor | Distribution | None
    num_chains: int | None
    num_samples: int | None
    warmup_steps: int | None
    mixture: Mixture | None
    sampler: Sampler
    exploration: float
    stop: Stop
    output: Output
    execution: Execution
    seed: int | None
    may_keep_fewer: bool  # chains than ``num_chains``, or than the default
    thrifty: bool | None = None  # as a stored run was

    @classmethod
    def checked(cls, *, kernel: str | None, **given: Any) -> "Request":
        if isinstance(given["sampler"], str):
            given["sampler"] = Sampler.named(given["sampler"])
        for name, group in {"stop": Stop, "output": Output, "execution": Execution, "sampler": Sampler}.items():
            if given[name] is None:
                given[name] = group()
            elif not isinstance(given[name], group):
                raise InputError(f"{name} must be an rg.{group.__name__}(...); got {given[name]!r}.")
        if kernel is not None:
            given["sampler"] = replace(given["sampler"], kernel=kernel)
        for name, (least, most) in COUNTS.items():
            check_count(name, given[name], least, optional=True, most=most)
        check_amount("exploration", given["exploration"], most=MAX_EXPLORATION)
        if not isinstance(mixture := given["mixture"], Mixture | None):
            raise InputError(
                f"mixture must be an rg.Mixture(weights, means, covariances); got {type(mixture).__name__}."
            )
        init = as_init(given["init"])
        return cls(
            **{**given, "init": init}, may_keep_fewer=given["num_chains"] is None and not isinstance(init, Tensor)
        )

    def continuing(self, earlier: dict[str, Any]) -> "Request":
        """Take the seed and the chains of a stored run, where the user named none."""
        if "seed" not in earlier:  # a new run; or a saved result that cannot be resumed, as is found later
            return self
        seed, chains = earlier["seed"] if self.seed is None else self.seed, self.num_chains or earlier["num_chains"]
        may_keep_fewer, thrifty = (earlier.get(key, False) for key in ("may_keep_fewer", "thrifty"))
        return replace(self, seed=seed, num_chains=chains, may_keep_fewer=may_keep_fewer, thrifty=thrifty)
