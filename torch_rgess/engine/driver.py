"""The loop that every run goes through: warm-up stages, then blocks of draws, with observers told of each step."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from ..diagnostics.copies import of_whole
from ..diagnostics.ledger import Ledger, Tally, joined
from ..diagnostics.report import Report, build
from ..diagnostics.verdict import assess
from ..kernels.schedules import compacted
from ..warmup.context import Context
from ..warmup.order import following
from ..warmup.stage import Stage
from ..warmup.symmetry.wording import described
from .drawing import Drawer
from .observer import Observer, Step
from .plan import Plan, for_sampling
from .state import State

MAX_HISTORY = 2000  # entries; beyond it, every other one goes
MAX_TRACKED = 64  # numbers in the components' means, for the history to follow them under Algorithm 4


class Driver:
    def __init__(self, plan: Plan, context: Context, state: State) -> None:
        self.plan, self.context, self.length = plan, context, plan.length
        self.drawer = Drawer(plan, context)
        self._report: tuple[int, Report] | None = None
        self.state = state if state.stage is not None else self._begin_sampling(state)

    def _begin_sampling(self, state: State) -> State:
        self.plan = for_sampling(self.plan, self.context, state.population)
        self.length, self.drawer = self.plan.length, Drawer(self.plan, self.context)
        return replace(state, goal=state.goal or max(self.length.first, state.draws))

    def run(self, observers: Sequence[Observer], uninterrupted: Callable[[], AbstractContextManager]) -> Report:
        """``uninterrupted`` holds signals back while the observers write."""
        context, density = self.context, self.context.density
        if self.state.generator is not None:
            context.generator.set_state(self.state.generator.cpu())
            density.rows, density.nans = self.state.evaluations, self.state.nans
            density.failure, density.far_infinity = self.state.failure, self.state.far_infinity
        self._origin = time.monotonic() - self.state.seconds
        self.state = self._sealed(self.state)
        try:
            while not self.state.finished:  # every stage has a cap on its steps, and sampling has Length.most
                step = self._step(self.state)
                wishes = context.group.total(*(observer.wants_report(step) for observer in observers))
                due = [bool(wish) or step.state.finished for wish in wishes]
                with uninterrupted():
                    for observer in observers:
                        observer.keep(step)
                    self.state = step.state
                report = self.report(self.state) if any(due) else None
                with uninterrupted():
                    for observer, wanted in zip(observers, due, strict=True):
                        observer.observe(step, report if wanted else None)
        except BaseException:
            with uninterrupted():
                for observer in observers:
                    observer.abort(self.state, lambda: self.report(self.state) if context.group.size == 1 else None)
            raise
        return self.report(self.state)

    def _step(self, state: State) -> Step:
        context, stop = self.context, self.length.stop
        context.density.target.window = state.population.window
        context.density.target.confine(state.population.cell)
        context.density.target.recentre(state.population.tuning.centring)
        if stop.seconds is not None or stop.evaluations is not None:
            rows, seconds = context.group.total(state.evaluations, state.seconds / context.group.size)
            context.hurry = seconds >= (stop.seconds or math.inf) or rows >= (stop.evaluations or math.inf)
        step = self._draw(state) if state.stage is None else self._warm_up(state, state.stage)
        return step._replace(state=replace(step.state, count=state.count + 1, history=self._history(step)))

    def _warm_up(self, state: State, stage: Stage) -> Step:
        population, stage, finished, metrics = stage.step(self.context, state.population)
        if self.context.hurry:
            population = population.doubting(
                "Warm-up was cut short by the cap on time or evaluations, so modes may be missing. Raise the cap."
            )
        upcoming = following(self.context, stage, population) if finished else stage
        state = self._sealed(replace(state, population=population, stage=upcoming))
        state = replace(state, warmup_seconds=state.seconds, warmup_evaluations=state.evaluations)
        if upcoming is None:
            state = self._begin_sampling(replace(state, goal=0))
        return Step(stage.name, state, None, None, metrics)

    def _draw(self, state: State) -> Step:
        block, record, room = None, None, self.plan.room
        draws = self._affordable(state, state.goal * self.drawer.thin - state.transitions)
        if draws > 0:
            state, block, record = self.drawer.step(state, draws)
        state = self._sealed(state)
        if draws <= 0 or state.draws >= state.goal:
            goal = self.length.next_goal(state.draws, self.report(state)) if state.draws >= state.goal else None
            if goal is not None and room is not None:
                goal = min(goal, room) if state.draws < room else None
            state = replace(state, goal=goal or state.goal, finished=goal is None)
        return Step("sample", state, block, record, {})

    def _history(self, step: Step) -> list[dict]:
        history, population = step.state.history, step.state.population
        if not step.metrics and not (self.plan.adapts and step.block is not None):
            return history
        entry: dict = {"stage": step.stage, **step.metrics}
        mixture = population.mixture
        if self.plan.route == "paper" and mixture is not None and mixture.means.numel() <= MAX_TRACKED:
            entry |= {"draws": population.adapted_draws, "component_means": mixture.means.tolist()}
        return [*(history[::2] if len(history) >= MAX_HISTORY else history), entry]

    def _affordable(self, state: State, wanted: int) -> int:
        """The transitions of the next block: no more than the caps allow, at the rate seen so far."""
        stop, group = self.length.stop, self.context.group
        draws = min(wanted, self.plan.block_draws)
        if stop.seconds is None and stop.evaluations is None:
            return draws
        if state.draws == 0:  # a run returns some draws whatever the caps, and these measure the rate
            return min(draws, 4 * self.drawer.thin)
        rows, warm_rows = group.total(state.evaluations, state.warmup_evaluations)
        seconds, warm_seconds = group.total(state.seconds / group.size, state.warmup_seconds / group.size)
        for cap, used, before in ((stop.evaluations, rows, warm_rows), (stop.seconds, seconds, warm_seconds)):
            if cap is not None:  # the tenth is a margin for the rate's own noise
                draws = min(draws, int(0.9 * (cap - used) * state.transitions / max(used - before, 1e-9)))
        return draws

    def _sealed(self, state: State) -> State:
        density = self.context.density
        return replace(
            state,
            generator=self.context.generator.get_state(),
            seconds=time.monotonic() - self._origin,
            evaluations=density.rows,
            nans=density.nans,
            failure=density.failure,
            far_infinity=density.far_infinity,
        )

    def report(self, state: State) -> Report:
        """The diagnostics and the verdict over all ranks' chains."""
        context = self.context
        if state.ledger is None:
            report = Report()
        elif self._report is not None and self._report[0] == state.transitions:
            report = self._report[1]
        else:
            gathered = context.group.gather((state.ledger, state.relabelled, state.tally))
            report = context.group.decide(lambda: self._assessed(state, *map(list, zip(*gathered, strict=True))))
            self._report = state.transitions, report
        counts = context.group.total(state.evaluations, state.warmup_evaluations, state.nans)
        stride = state.population.tuning.stride
        compacting = self.drawer.replay is None and context.schedule is compacted and stride is None
        facts = {
            **dict(zip(("num_evaluations", "warmup_evaluations", "nan_evaluations"), map(int, counts), strict=True)),
            **state.population.search,
            "uncovered_mass": state.population.uncovered,
            "seconds": state.seconds,
            "warmup_seconds": state.warmup_seconds,
            "schedule": "compacted" if compacting else "never_waiting",
            "compiled": self.drawer.compiled,
            "leaps_per_draw": 0 if stride is None else stride.leaps,
        }
        doubts, cautions = self._circumstances(state, report)
        return replace(
            report,
            diagnostics={**report.diagnostics, **facts},
            # The proposals' own scatter cannot show mass that they hardly ever reach.
            evidence=replace(report.evidence, error=math.hypot(report.evidence.error, state.population.uncovered)),
            doubts=[*doubts, *report.doubts],
            cautions=[*report.cautions, *cautions],
        )

    def _assessed(self, state: State, ledgers: list[Ledger], relabelled: list[Ledger], tallies: list[Tally]) -> Report:
        target, cell = self.context.density.target, state.population.cell
        rest = sum(tallies, Tally()), target, self.context.sampler.kernel == "rgess"
        if cell is None:
            return assess(joined(ledgers), *rest)
        assert state.atlas is not None and state.atlas.copies is not None
        one, spread = assess(joined(relabelled), *rest), build(joined(ledgers), *rest)[0]
        return of_whole(one, spread, state.atlas.copies, cell.order, described(target, cell))

    def _circumstances(self, state: State, report: Report) -> tuple[list[str], list[str]]:
        """The doubts and cautions that come from how the run went, as opposed to from its draws."""
        context, length = self.context, self.length
        doubts = list(state.population.doubts)
        cautions = [*context.density.target.cautions, *state.population.cautions, *self.drawer.cautions]
        if not state.finished:
            doubts.append(f"The run is unfinished, with {state.draws} draws for each chain. Wait for it, or resume it.")
        elif length.stop.ess is not None and not report.diagnostics["ess_bulk"] >= length.stop.ess:
            doubts.append(
                f"The run reached an ESS of {report.diagnostics['ess_bulk']:.0f}, short of the {length.stop.ess:.0f} "
                "asked for, before a cap on time, evaluations, draws or memory. Raise the cap."
            )
        elif length.stop.ess is None and state.draws < (length.num_samples or 0):
            cautions.append(
                f"A cap on time or evaluations ended the run at {state.draws} of {length.num_samples} draws."
            )
        if self.plan.request.execution.compile and state.population.tuning.stride is not None:
            cautions.append("The run turned to the gradient move, which is not compiled, so it ran eagerly.")
        if state.failure is not None:
            cautions.append(
                f"The log-density raised at some points, which were rejected ({state.failure}). If they are outside "
                "its support, give bounds: finding the rows that raise is slow."
            )
        if state.far_infinity is not None:
            cautions.append(
                f"The log-density was +inf at {state.far_infinity}, a far point that exploration tried and rejected. "
                "If that is a real singularity and not an overflow, the target may be improper."
            )
        return doubts, cautions
