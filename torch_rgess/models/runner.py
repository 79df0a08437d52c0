"""How a model is run for many rows: under vmap if it can be, and otherwise row by row."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..errors import InputError
from ..support.precision import promoted
from ..targets.density import is_numerical
from ..targets.interceptors import NanForFailure
from ..targets.shortcuts import BATCHING, ENUMERATION, FLOAT32, Dropped
from ..targets.vetting import STEADY, unsteady
from .batching import Batching
from .discrete import pin
from .error_location import SiteLines, locate_error
from .handler import as_written, unvalidated
from .joint import Joint, States

Summing = Literal["broadcast", "rows", "loop"]
"""Discrete sites are enumerated along axes of their own; or each joint state is a row of the batch, or a call."""
MOST_STATES: dict[Summing, float] = {"broadcast": float("inf"), "rows": 4096, "loop": 256}
FEW_STATES = 32  # as rows, which is not slow enough to mention
DIFFERS = {
    ENUMERATION: "its density is another when a discrete site's values are laid along an axis, as when the site is "
    "used outside its plate",
    BATCHING: "it gives other values for a batch than for single points, as when it catches an exception",
}


class Runner:
    """Evaluates a model for many rows, and sums out its discrete sites, in the fastest way that is open."""

    def __init__(self, joint: Joint, validate: bool) -> None:
        self.joint, self.validate = joint, validate  # whether the user has torch's validation on
        self.dropped: Dropped = frozenset()
        self.pointwise = False
        self.summing: Summing = "loop"
        self.states: list[States] | None = None  # all joint states, unless they are summed by broadcasting
        self.stacked: States = {}  # the same, along a first axis
        self.notice: str | None = None  # why it is slow, if it is
        self.helped = True  # by Batching, which slows every call and so is dropped if the model has no need of it
        self._needed = False

    def map(
        self, function: Callable, *rows: Any, loop: bool = False, helped: bool = False, random: bool = False
    ) -> Any:
        def with_help(*row: Any) -> Any:
            result = (batching := Batching(row[0])).run(function, *row)
            self._needed |= batching.needed
            return result

        def plainly(*row: Any) -> Any:
            try:
                return as_written(function, *row, validate=self.validate)
            except Exception as error:
                if not is_numerical(error):
                    raise
            with NanForFailure():  # for the shapes alone
                return tree_map(lambda leaf: leaf * torch.nan if leaf.is_floating_point() else leaf, with_help(*row))

        each = plainly if BATCHING in self.dropped else with_help if helped or self.helped else function
        with unvalidated(), self.precision():
            if not (loop or self.pointwise):
                return torch.vmap(each, randomness="different" if random else "error")(*rows)
            results = [each(*tree_map(lambda leaf, i=i: leaf[i], rows)) for i in range(len(rows[0]))]
        return tree_map(lambda *leaves: torch.stack(leaves), *results)

    def precision(self) -> AbstractContextManager:
        return promoted() if FLOAT32 in self.dropped else nullcontext()

    def total_and_term(self, z: Tensor, states: States) -> tuple[float, float]:
        """At one point: the log-density with the discrete sites summed out, and the term of that sum for ``states``."""
        joint, discretes = self.joint, self.joint.structure.discretes
        terms = self.by_state(lambda each, row: joint.log_prob(row, each), z[None])[:, 0]
        if self.states is None:
            tilts = {name: pin(states[name], len(each.values), z).movedim(-1, 0) for name, each in discretes.items()}
            return float(terms), float(self.map(lambda row: joint.log_prob(row, None, tilts=tilts), z[None]))
        same = [(each == states[name]).reshape(len(each), -1).all(1) for name, each in self.stacked.items()]
        return float(terms.logsumexp(0)), float(terms[torch.stack(same).all(0)])

    def by_state(self, function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """``[states, n]``: ``function(states, *row)`` for each joint state, or for None if they are broadcast."""
        if self.states is None:
            return self.map(partial(function, None), *rows)[None]
        if self.summing == "loop":
            values = torch.stack([self.map(partial(function, states), *rows) for states in self.states])
        else:
            count, size = len(self.states), len(rows[0])
            states = {
                name: each[:, None].expand(-1, size, *each.shape[1:]).flatten(0, 1)
                for name, each in self.stacked.items()
            }
            repeated = [each.expand(count, *each.shape).flatten(0, 1) for each in rows]
            values = self.map(lambda *row: function(row[-1], *row[:-1]), *repeated, states).view(count, size)
        # One state may be impossible where the others are not.
        return values if len(values) == 1 else values.masked_fill(values.isnan(), -torch.inf)

    def choose(self, z: Tensor) -> None:
        """Choose the fastest way that runs at these points. Whether it is right is checked where the mass is."""
        joint, discretes = self.joint, self.joint.structure.discretes
        faults: list[tuple[str, str]] = [(DIFFERS[name], "") for name in DIFFERS if name in self.dropped]
        last: Exception | None = None
        for way in self._ways():
            self.pointwise, self.summing = way
            self.states = None if self.summing == "broadcast" else joint.all_states()
            self.stacked = {
                name: torch.stack([each[name] for each in self.states or ()]) for name in discretes if self.states
            }
            self.helped, self._needed = True, False
            try:
                self.by_state(lambda states, row: joint.log_prob(row, states), z)
            except Exception as error:  # the plain executions passed, so this is about batching and not a bug
                if isinstance(error, ValueError) and is_numerical(error) and self.summing != "broadcast":
                    raise  # unless it is a check that fails whatever the latents are
                faults, last = [*faults, self._locate_error(error, z)], error
                continue
            self.helped = self._needed
            break
        else:
            if not discretes and last is not None:
                raise last
            raise InputError(
                f"The discrete site {next(iter(discretes))!r} cannot be summed out: {faults[-1][0]}. Its joint states "
                f"are too many to take one by one, which is done for up to {MOST_STATES['rows']:,}, or "
                f"{MOST_STATES['loop']} if the model branches. Use each element only within its own vectorised plate "
                "or pyro.markov step, and index with it so that axes on the left broadcast; or give it a continuous "
                "prior."
            ) from last
        if self.pointwise or (discretes and self.summing == "loop") or len(self.states or ()) > FEW_STATES:
            # The fault of the nearest way that is faster.
            cause, advice = faults[-1 if not discretes or not self.pointwise else 0]
            how = "one chain at a time" if self.pointwise else "one discrete state at a time"
            message = f"The model cannot be batched, so it runs for {how}, which is right but slow: "
            self.notice = f"{message}{cause}. {advice}".strip()

    def _ways(self) -> list[tuple[bool, Summing]]:
        """Whether to run point by point, and how to sum the discrete sites: each pair left open, the fastest first."""
        ways: list[tuple[bool, Summing]] = [
            *((False, "broadcast"), (False, "rows"), (False, "loop")),
            *((True, "broadcast"), (True, "loop")),
        ]
        return [
            (pointwise, summing)
            for pointwise, summing in ways
            if (self.joint.structure.discretes or summing == "loop")
            and (pointwise or BATCHING not in self.dropped)
            and (summing != "broadcast" or ENUMERATION not in self.dropped)
            and self.joint.count_states() <= MOST_STATES[summing] + 0.5
        ]

    def check_steady(self, z: Tensor, states: States) -> None:
        at_states = partial(self.joint.log_prob, states=states)
        first, second = (self.map(at_states, z, loop=True) for _ in range(2))
        if not unsteady(first, second, self.joint.structure.dtype).any():
            return
        cause = ""
        try:
            self.map(at_states, z)
        except Exception as error:  # vmap stops at the line that draws from torch's generator
            cause = f": {self._locate_error(error, z)[0]}" * ("random" in str(error))
        raise InputError(
            f"The model's log-density differs between two executions at the same point{cause}. {STEADY} "
            "Give any noise a pyro.sample site of its own."
        )

    def _locate_error(self, error: Exception, z: Tensor) -> tuple[str, str]:
        def lines() -> dict[str, str]:
            with unvalidated(), Batching():
                self.joint.run(z[0], True, self.joint.first_states, watcher=(watcher := SiteLines()))
            return watcher.lines

        return locate_error(error, lines)
