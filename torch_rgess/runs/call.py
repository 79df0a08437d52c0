"""One call of ``sample``: set the run up, drive it, and return the result, or hand it over on the error."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from ..diagnostics.report import Report
from ..engine.driver import Driver
from ..engine.expected_cost import expected_rows
from ..engine.observer import Observer
from ..engine.plan import Plan, make_plan
from ..engine.request import Request
from ..engine.state import State
from ..errors import InputError, SamplingWarning, add_advice
from ..options import Stop
from ..results.draws import Draws
from ..results.rerunning import Fitted
from ..results.result import Result
from ..results.saving import Origin
from ..storage import records
from ..support.memory import out_of_memory_explained
from ..support.ranks import Group
from ..support.threads import exclusively
from ..support.usage import Usage
from ..targets.agreement import StepDown
from ..targets.base import Target
from ..targets.shortcuts import Dropped
from .folder import RunFolder
from .interrupts import Interrupts
from .memory import InMemory
from .progress import Progress

TO_SAVE_MEMORY = "Lower num_chains, exploration or execution.chunk_rows, or store the draws with rg.Output(folder=...)."


class Earlier(NamedTuple):
    """A run without a folder, to go on from."""

    state: State
    draws: Draws
    dropped: Dropped


@dataclass(frozen=True)
class Call:
    request: Request
    binding: Callable[[torch.dtype | None], Target]
    dtype: torch.dtype | None
    progress: bool
    earlier: Earlier | None = None

    def run(self, stacklevel: int = 3) -> Result:
        """Make the run. Its warnings point ``stacklevel`` frames up, at the user's line."""
        request = self.request
        with carrying_result(announce=request.output.folder is None) as so_far:
            group = Group(distributed=request.execution.distributed)
            with exclusively(), ExitStack() as stack, torch.no_grad(), group.failing_together():
                result = self._attempts(group, stack, so_far, stacklevel + 1)
        if group.rank == 0:
            for message in result.warnings:
                warnings.warn(message, SamplingWarning, stacklevel=stacklevel)
        return result

    def _attempts(self, group: Group, stack: ExitStack, so_far: list[Result], stacklevel: int) -> Result:
        """Run, and start again each time that a shortcut proves faulty."""
        request, clock = self.request, Usage()
        stack.enter_context(out_of_memory_explained("The run", TO_SAVE_MEMORY))
        bound = stack.enter_context(closing(self.binding(self.dtype)))
        group.device = bound.device
        folder = None if request.output.folder is None else stack.enter_context(RunFolder(request.output, group))
        dropped = frozenset[str]() if self.earlier is None else self.earlier.dropped
        if folder is not None:
            request, dropped = request.continuing(folder.earlier_settings()), folder.dropped()
            if self.dtype is None and bound.draw_dtype != torch.float32 and folder.began_in_float32():
                bound = stack.enter_context(closing(self.binding(torch.float32)))
            folder.keep_calls(bound)
        interrupts = stack.enter_context(Interrupts(folder is not None or bound.has_workers))
        bar = stack.enter_context(Progress(self.progress and group.rank == 0, bound.usage, group.size))

        bound.usage.seconds = clock.seconds
        for _ in range(len(bound.shortcuts) + 1):  # each new start is without one more
            bound = bound.without(dropped)
            if bound.notice is not None:
                warnings.warn(bound.notice, SamplingWarning, stacklevel=stacklevel)
            try:
                return replace(self, request=request)._attempt(bound, group, folder, bar, interrupts, so_far)
            except StepDown as step_down:
                dropped = step_down.dropped
                if folder is not None:
                    folder.start_again()
            gc.collect()  # the abandoned run's recordings, with their copies of the data
        raise AssertionError("A run stepped down from a shortcut that it had dropped already.")

    def _attempt(
        self,
        target: Target,
        group: Group,
        folder: RunFolder | None,
        bar: Progress,
        interrupts: Interrupts,
        so_far: list[Result],
    ) -> Result:
        with ExitStack() as stack:
            plan, density, generator, state = make_plan(self.request, target, group)
            stack.callback(density.graphs.clear)
            keeper = folder or InMemory(group)
            if isinstance(keeper, RunFolder):
                state = keeper.begin(plan, state, density)
            elif self.earlier is not None:
                state = keeper.continuing(self.earlier.state, self.earlier.draws, plan, density)
            board = _board(folder, plan, target, stack)
            driver = Driver(plan, density, generator, group, state)
            if folder is not None:
                folder.start_from(driver.state, density)

            def result_of(report: Report) -> Result:
                state, population = driver.state, driver.state.population
                record = partial(records.run_record, plan, target, group.size, self.request.output.labels)
                output = self.request.output
                output = output if folder is None else replace(output, folder=folder.path, resume=True)
                call = replace(self, request=replace(self.request, output=output), earlier=None)
                origin = Origin(record, state, partial(call._extended, record, state, target.dropped))
                fitted, data = Fitted(target, population.fingerprint), target.columns.data
                described = driver.plan.layout, report, population.tuned_mixture, state.history
                return Result(*described, keeper.draws(state), data, fitted, origin)

            bar.begin(driver.state, lambda state: expected_rows(driver.budget, group.size, state))
            try:
                report = driver.run([keeper, *board, bar], interrupts.deferred)
            except BaseException:
                if driver.state.draws and group.size == 1:  # other ranks may be gone
                    with suppress(Exception):  # the error on its way out says more
                        so_far.append(result_of(driver.report(replace(driver.state, finished=False))))
                raise
            return result_of(report)

    def _extended(
        self,
        record: Callable[[], dict[str, Any]],
        state: State,
        dropped: Dropped,
        draws: Draws,
        num_samples: int | None,
        stop: Stop | None,
    ) -> Result:
        request = self.request.continuing(record()["settings"])
        if not isinstance(stop, Stop | None):
            raise InputError(f"stop must be an rg.Stop(...); got {stop!r}.")
        if num_samples is not None or stop is not None:
            request = replace(request, num_samples=num_samples, stop=stop or Stop())
        return replace(self, request=request, earlier=Earlier(state, draws, dropped)).run(stacklevel=4)


@contextmanager
def carrying_result(announce: bool = False) -> Iterator[list[Result]]:
    """Give an error that leaves the block a ``result``: what was put in the list, or None."""
    so_far: list[Result] = []
    try:
        yield so_far
    except BaseException as error:
        # An error of the user's own may have such an attribute already, or take none.
        if isinstance(getattr(error, "result", None), Result | None):
            with suppress(AttributeError):
                error.result = so_far[0] if so_far else None  # type: ignore[attr-defined]
                if so_far and announce:
                    add_advice(
                        error,
                        f"The {len(so_far[0]._draws):,} draws that each chain had made are kept as this error's "
                        ".result, which at a prompt or in a notebook is sys.last_value.result.",
                    )
        raise


def _board(folder: RunFolder | None, plan: Plan, target: Target, stack: ExitStack) -> list[Observer]:
    if folder is None or not plan.request.output.tensorboard:
        return []
    from .tensorboard import Board  # takes a second to import

    return [stack.enter_context(Board(folder, plan, target))]
