"""``sample``: check what the user gave, set the run up, drive it, and return the result."""

import gc
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import torch

from .diagnostics.report import Report
from .engine.driver import Driver
from .engine.expected_cost import expected_rows
from .engine.layout import Layout
from .engine.observer import Observer
from .engine.plan import Plan, make_plan
from .engine.request import Request
from .engine.state import State
from .errors import SamplingWarning
from .mixtures.mixture import Mixture
from .options import Execution, Output, Sampler, Stop
from .results.draws import Draws
from .results.result import Result
from .runs.folder import RunFolder
from .runs.interrupts import Interrupts
from .runs.memory import InMemory
from .runs.progress import Progress
from .support.memory import out_of_memory_explained
from .support.ranks import Group
from .support.threads import exclusively
from .support.usage import Usage
from .targets.agreement import StepDown
from .targets.base import Target
from .targets.binding import bind

TO_SAVE_MEMORY = "Lower num_chains, exploration or execution.chunk_rows, or store the draws with rg.Output(folder=...)."


def sample(
    target: Any,
    dim: int | None = None,
    *,
    prior: Any = None,
    init: Any = None,
    bounds: Any = None,
    periodic: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    num_chains: int | None = None,
    num_samples: int | None = None,
    warmup_steps: int | None = None,
    kernel: str | None = None,
    mixture: Mixture | None = None,
    sampler: str | Sampler = "auto",
    exploration: float = 1.0,
    stop: Stop | None = None,
    output: Output | None = None,
    execution: Execution | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> Result:
    """Draw from a posterior.

    Args:
        target: a function ``[n, dim] -> [n]`` of log-densities, a ``PyroTarget``, a ``NumpyTarget`` or a
            ``GaussianPriorTarget``.
        dim: the number of coordinates; a Pyro model needs none.
        prior: makes the target a log-likelihood. A function from the unit cube to the parameters; or a list, or a dict
            by name, of SciPy or torch distributions.
        init: a ``[num_chains, dim]`` tensor or a torch distribution, in the user's coordinates. Default: a Pyro
            model's prior, else a broad normal.
        bounds: a ``(low, high)`` pair for each coordinate; either may be infinite or None.
        periodic: the numbers of the coordinates that are angles, whose bounds span one turn.
        names: a name for each coordinate, which makes each a site of its own. Default: one site, ``"x"``.
        num_chains: over all ranks. Default: the rows of ``init``, else 1,024; or fewer, where evaluations are
            costly or capped, or only gradients move the chains.
        num_samples: kept draws for each chain. Default: until they are enough, 100 to 1,000 with 1,024 chains.
        warmup_steps: draws for each chain before any is kept, not counting exploration. Default: automatic.
        kernel: ``"rgess"``, ``"published"``, ``"ess"``, ``"gess"``, ``"regional_mh"`` or ``"random_walk"``.
            Default: the sampler's, which for ``"auto"`` is ``"rgess"``.
        mixture: a fixed pseudo-prior on the unconstrained coordinates, which is not adapted.
        sampler: a name such as ``"em_tmrgess"``, or a ``Sampler``.
        exploration: multiplies the effort spent looking for modes.
        stop: an ESS to reach, and caps on time and evaluations.
        output: a run folder, resuming, thinning, and the sites to keep.
        execution: the schedule, compiling, and running across ranks.
        seed: of the run's private generator. Default: a fresh one, reported as ``result.seed``.
        device: default: the best that the target's tensors allow.
        dtype: in which draws are returned, and the target is evaluated unless that is too coarse. Default: ``init``'s,
            else torch's default; or float64, if the bounds, starts, priors or data lie too far from zero for float32.
        progress: show a progress bar.
    """
    request = Request.checked(
        init=init, num_chains=num_chains, num_samples=num_samples, warmup_steps=warmup_steps, kernel=kernel,
        mixture=mixture, sampler=sampler, exploration=exploration, stop=stop, output=output, execution=execution,
        seed=seed,
    )  # fmt: skip
    group = Group(distributed=request.execution.distributed)

    with exclusively(), ExitStack() as stack, torch.no_grad(), group.failing_together():
        clock = Usage()
        stack.enter_context(out_of_memory_explained("The run", TO_SAVE_MEMORY))
        binding = partial(bind, target, dim, request.init, bounds, periodic, names, device, prior=prior)
        bound = stack.enter_context(closing(binding(dtype)))
        group.device = bound.device
        folder = None if request.output.folder is None else stack.enter_context(RunFolder(request.output, group))
        if folder is not None:
            request = request.continuing(folder.earlier_settings())
            if dtype is None and bound.draw_dtype != torch.float32 and folder.began_in_float32():
                bound = stack.enter_context(closing(binding(torch.float32)))
            folder.keep_calls(bound)
        interrupts = stack.enter_context(Interrupts(folder is not None or bound.has_workers))
        bar = stack.enter_context(Progress(progress and group.rank == 0, bound.usage, group.size))

        bound.usage.seconds = clock.seconds
        dropped = frozenset[str]() if folder is None else folder.dropped()
        for _ in range(len(bound.shortcuts) + 1):  # each new start is without one more
            bound = bound.without(dropped)
            if bound.notice is not None:
                warnings.warn(bound.notice, SamplingWarning, stacklevel=2)
            try:
                layout, state, report, draws = _run(request, bound, group, folder, bar, interrupts)
                break
            except StepDown as step_down:
                dropped = step_down.dropped
                if folder is not None:
                    folder.start_again()
            gc.collect()  # the abandoned run's recordings, with their copies of the data

    result = Result(layout, report, state.population.tuned_mixture, state.history, draws, bound.columns.data, bound)
    if group.rank == 0:
        for message in result.warnings:
            warnings.warn(message, SamplingWarning, stacklevel=2)
    return result


def _run(
    request: Request, target: Target, group: Group, folder: RunFolder | None, bar: Progress, interrupts: Interrupts
) -> tuple[Layout, State, Report, Draws]:
    with ExitStack() as stack:
        plan, density, generator, state = make_plan(request, target, group)
        stack.callback(density.graphs.clear)
        if folder is not None:
            state = folder.begin(plan, state, density)

        keeper = folder or InMemory(group)
        board = _board(folder, plan, target, stack)
        driver = Driver(plan, density, generator, group, state)
        if folder is not None:
            folder.start_from(driver.state, density)
        bar.begin(driver.state, lambda state: expected_rows(driver.budget, group.size, state))
        report = driver.run([keeper, *board, bar], interrupts.deferred)
        return driver.plan.layout, driver.state, report, keeper.draws(driver.state)


def _board(folder: RunFolder | None, plan: Plan, target: Target, stack: ExitStack) -> list[Observer]:
    if folder is None or not plan.request.output.tensorboard:
        return []
    from .runs.tensorboard import Board  # takes a second to import

    return [stack.enter_context(Board(folder, plan, target))]
