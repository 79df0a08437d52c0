"""How a model is run for many rows: under vmap if that gives what plain executions give, and otherwise row by row."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..errors import InputError, SamplingWarning
from ..targets.density import is_numerical
from ..targets.vetting import STEADY, unsteady
from .batching import Batching
from .blame import SiteLines, blame
from .discrete import pin
from .handler import unvalidated
from .joint import Joint, States

MAX_STATES = 256  # joint discrete states that are worth one model call each


class Runner:
    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self.pointwise = False
        self.states: list[States] | None = None  # those to run one by one; None: enumerate in one call
        self.helped = True  # by Batching, which slows every call and so is dropped if the model has no need of it
        self._needed = False

    def map(
        self, function: Callable, *rows: Any, loop: bool = False, helped: bool = False, random: bool = False
    ) -> Any:
        def with_help(*row: Any) -> Any:
            result = (batching := Batching(row[0])).run(function, *row)
            self._needed |= batching.needed
            return result

        each = with_help if helped or self.helped else function
        with unvalidated():
            if not (loop or self.pointwise):
                return torch.vmap(each, randomness="different" if random else "error")(*rows)
            results = [each(*tree_map(lambda leaf, i=i: leaf[i], rows)) for i in range(len(rows[0]))]
        return tree_map(lambda *leaves: torch.stack(leaves), *results)

    def choose(self, z: Tensor, states: States) -> None:
        """The fastest way that agrees with plain executions, at a few points and one state of the discrete sites."""
        joint, discretes = self.joint, self.joint.anatomy.discretes
        plain = self._plain(z, states)
        pinned = {name: pin(states[name], len(each.values), z).movedim(-1, 0) for name, each in discretes.items()}
        faults: dict[tuple[bool, bool], Exception] = {}
        for self.pointwise, enumerated in product((False, True), (True, False)):
            if not (discretes if enumerated else joint.count_states() < MAX_STATES + 1):
                continue
            self._needed = False
            try:
                values = self.map(partial(joint.log_prob, states=None if enumerated else states, tilts=pinned), z)
                finite = plain.isfinite()
                if not torch.allclose(values[finite], plain[finite], rtol=1e-3, atol=1e-2):
                    raise RuntimeError("other values for a batch than for single points")
            except Exception as error:  # the plain executions passed, so this is about batching and not a bug
                if isinstance(error, ValueError) and is_numerical(error) and not enumerated:
                    raise  # unless it is a check that fails whatever the latents are
                faults[self.pointwise, enumerated] = error
                continue
            self.states, self.helped = None if enumerated else joint.all_states(), self._needed
            break
        else:
            last = list(faults.values())[-1]
            if not discretes:
                raise last
            raise InputError(
                f"The discrete site {next(iter(discretes))!r} cannot be summed out: {self._blame(last, z)[0]}. Put it "
                "in a vectorised plate or a pyro.markov loop, and index with it so that axes on the left broadcast."
            ) from last
        if faults:
            # The fault of the nearest way that is faster.
            fault = faults.get((False, enumerated) if self.pointwise else (False, True))
            cause, advice = self._blame(fault or next(iter(faults.values())), z)
            how = "one chain" if self.pointwise else "one discrete state"
            message = f"The model cannot be batched, so it runs for {how} at a time, which is right but slow: "
            warnings.warn(f"{message}{cause}. {advice}".strip(), SamplingWarning, stacklevel=2)

    def _plain(self, z: Tensor, states: States) -> Tensor:
        at_states = partial(self.joint.log_prob, states=states)
        first, second = (self.map(at_states, z, loop=True) for _ in range(2))
        if not unsteady(first, second, self.joint.anatomy.dtype).any():
            return first
        cause = ""
        try:
            self.map(at_states, z)
        except Exception as error:  # vmap stops at the line that draws from torch's generator
            cause = f": {self._blame(error, z)[0]}" * ("random" in str(error))
        raise InputError(
            f"The model's log-density differs between two executions at the same point{cause}. {STEADY} "
            "Give any noise a pyro.sample site of its own."
        )

    def _blame(self, error: Exception, z: Tensor) -> tuple[str, str]:
        def lines() -> dict[str, str]:
            with unvalidated(), Batching():
                self.joint.run(z[0], True, self.joint.first_states, watcher=(watcher := SiteLines()))
            return watcher.lines

        return blame(error, lines)
