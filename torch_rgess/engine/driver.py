"""The loop that every run goes through: warm-up stages, then blocks of draws, with observers told of each step."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from ..diagnostics.chains import MIN_DRAWS
from ..diagnostics.copies import of_whole
from ..diagnostics.report import Report, build
from ..diagnostics.running import RunningStatistics, Tally, joined
from ..diagnostics.verdict import assess
from ..kernels.schedules import compacted
from ..support.budget import Spent
from ..targets.shortcuts import SORTED_CUBE
from ..warmup.context import Context
from ..warmup.freeze import salvaged
from ..warmup.order import following
from ..warmup.stage import Stage
from ..warmup.symmetry.wording import described
from . import failures
from .audit import checked_before_sampling
from .caps import HURRY, WARMUP, Caps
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
        self._report_cost = 0.0, 1  # the last one's seconds, and the values in the running statistics's sample then
        self.caps = Caps(plan.length.stop, context.group, context.density.budget)
        if state.generator is not None:
            self._restore(state)
        self.state = self._sealed(state if state.stage is not None else self._begin_sampling(state))
        self._plan_within_caps(self.state)

    def _restore(self, state: State) -> None:
        assert state.generator is not None
        density, target = self.context.density, self.context.density.target
        self.context.generator.set_state(state.generator.cpu())
        target.budget.rows, target.faults, target.first_fault = state.evaluations, state.faults, state.first_fault
        target.budget.seconds = state.seconds
        density.count_nans(state.nans - density.nans)
        density.failure, density.far_infinity = state.failure, state.far_infinity

    def _begin_sampling(self, state: State) -> State:
        self.context.density.graphs.clear()
        self.plan = for_sampling(self.plan, self.context, state.population)
        self.length, self.drawer = self.plan.length, Drawer(self.plan, self.context)
        return replace(state, goal=state.goal or max(self.length.first, state.draws))

    def run(self, observers: Sequence[Observer], uninterrupted: Callable[[], AbstractContextManager]) -> Report:
        """``uninterrupted`` holds signals back while the observers write."""
        context = self.context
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
        self._face(state)
        self._plan_within_caps(state)
        step = self._draw(state) if state.stage is None else self._warm_up(state, state.stage)
        return step._replace(state=replace(step.state, count=state.count + 1, history=self._history(step)))

    def _face(self, state: State) -> None:
        """Put the target into the coordinates that the state is in."""
        target, population = self.context.density.target, state.population
        target.branch_cuts = population.branch_cuts
        target.confine(population.domain)
        target.recentre(population.tuning.centring)

    def _plan_within_caps(self, state: State) -> None:
        if self.caps:
            context, (rows, seconds) = self.context, self.caps.used(state)
            context.spent, context.allowed = rows, self.caps.allowed(rows, seconds)
            context.hurry = rows >= HURRY * context.allowed

    @contextmanager
    def _capped(self, share: float) -> Iterator[None]:
        """Leaves by ``Spent``, on every rank, if the work would pass that share of a cap."""
        if not self.caps:
            yield
            return
        with self.caps.keeping(self.context.spent, share), self.context.group.spending_together():
            yield

    def _warm_up(self, state: State, stage: Stage) -> Step:
        context = self.context
        try:
            with self._capped(WARMUP):
                population, advanced, finished, metrics = stage.step(context, state.population)
                population = population.cut_short() if context.hurry else population
                upcoming = following(context, advanced, population) if finished else advanced
                if upcoming is None and not context.hurry:
                    self._face(replace(state, population=population))
                    population = checked_before_sampling(context, population)
        except Spent:
            self._face(state)
            population, upcoming, metrics = salvaged(context, stage, state.population), None, {}
        state = self._sealed(replace(state, population=population, stage=upcoming))
        state = replace(state, warmup_seconds=state.seconds, warmup_evaluations=state.evaluations)
        if upcoming is None:
            state = self._begin_sampling(replace(state, goal=0))
        return Step(stage.name, state, None, None, metrics)

    def _draw(self, state: State) -> Step:
        block, record, room, thin = None, None, self.plan.room, self.drawer.thin
        draws = min(state.goal * thin - state.transitions, self.plan.block_draws)
        if self.caps:
            draws = self.caps.affordable(state, draws, self.length.chains, thin, self._closing_seconds(state))
        try:
            with self._capped(1.0):
                moved = self.drawer.step(state, draws) if draws > 0 else (state, None, None)
            state, block, record = moved
        except Spent:
            draws = 0
            if state.draws == 0:
                state, block, record = self.drawer.standstill(state, self.caps.seconds)
        state = self._sealed(state)
        if draws <= 0 or state.draws >= state.goal:
            goal = self.length.next_goal(state.draws, self.report(state)) if state.draws >= state.goal else None
            if goal is not None and room is not None:
                goal = min(goal, room) if state.draws < room else None
            state = replace(state, goal=goal or state.goal, finished=goal is None)
        return Step("sample", state, block, record, {})

    def _closing_seconds(self, state: State) -> float:
        """That the last diagnostics will take, at the pace of earlier ones. With thousands of parameters it is many."""
        if state.running is None or self.length.stop.seconds is None:
            return 0.0
        if self._report is None and state.draws >= MIN_DRAWS:
            self.report(state)
        seconds, values = self._report_cost
        return seconds * max(state.running.sample.numel() / values, 1)

    def _history(self, step: Step) -> list[dict]:
        history, population = step.state.history, step.state.population
        if not step.metrics and not (self.plan.adapts and step.block is not None):
            return history
        entry: dict = {"stage": step.stage, **step.metrics}
        mixture = population.mixture
        if self.plan.route == "paper" and mixture is not None and mixture.means.numel() <= MAX_TRACKED:
            entry |= {"draws": population.adapted_draws, "component_means": mixture.means.tolist()}
        return [*(history[::2] if len(history) >= MAX_HISTORY else history), entry]

    def _sealed(self, state: State) -> State:
        density = self.context.density
        return replace(
            state,
            generator=self.context.generator.get_state(),
            seconds=density.budget.seconds,
            evaluations=density.rows,
            nans=density.nans,
            failure=density.failure,
            far_infinity=density.far_infinity,
            faults=density.target.faults,
            first_fault=density.target.first_fault,
        )

    def report(self, state: State) -> Report:
        """The diagnostics and the verdict over all ranks' chains."""
        context = self.context
        if state.running is None:
            report = Report()
        elif self._report is not None and self._report[0] == state.transitions:
            report = self._report[1]
        else:
            began = context.density.budget.seconds
            gathered = context.group.gather((state.running, state.relabelled, state.tally))
            report = context.group.decide(lambda: self._assessed(state, *map(list, zip(*gathered, strict=True))))
            self._report = state.transitions, report
            self._report_cost = context.density.budget.seconds - began, state.running.sample.numel()
        counts = context.group.total(state.evaluations, state.warmup_evaluations, state.nans)
        hmc, (failed, about_failures) = state.population.tuning.hmc, failures.counted(state, context.group)
        compacting = self.drawer.replay is None and context.schedule is compacted and hmc is None
        facts = {
            **dict(zip(("num_evaluations", "warmup_evaluations", "nan_evaluations"), map(int, counts), strict=True)),
            "failed_evaluations": failed,
            **state.population.search,
            "uncovered_mass": state.population.uncovered,
            "seconds": state.seconds,
            "warmup_seconds": state.warmup_seconds,
            "schedule": "compacted" if compacting else "never_waiting",
            "compiled": self.drawer.replay is not None,
            "graphed": self.drawer.graphed,
            "thrifty": context.thrifty,
            "dropped_shortcuts": sorted(context.density.target.dropped - {SORTED_CUBE}),
            "leaps_per_draw": 0 if hmc is None else hmc.leapfrog_steps,
        }
        doubts, cautions = self._circumstances(state, report)
        return replace(
            report,
            diagnostics={**report.diagnostics, **facts},
            # The proposals' own scatter cannot show mass that they hardly ever reach.
            evidence=replace(report.evidence, error=math.hypot(report.evidence.error, state.population.uncovered)),
            doubts=[*doubts, *report.doubts],
            cautions=[*report.cautions, *cautions, *about_failures],
        )

    def _assessed(
        self, state: State, of_ranks: list[RunningStatistics], relabelled: list[RunningStatistics], tallies: list[Tally]
    ) -> Report:
        target, domain = self.context.density.target, state.population.domain
        rest = sum(tallies, Tally()), target, self.context.sampler.kernel == "rgess"
        if domain is None:
            return assess(joined(of_ranks), *rest)
        assert state.mode_map is not None and state.mode_map.copies is not None
        one, spread = assess(joined(relabelled), *rest), build(joined(of_ranks), *rest)[0]
        return of_whole(one, spread, state.mode_map.copies, domain.order, described(target, domain))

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
        if self.plan.request.execution.compile and state.population.tuning.hmc is not None:
            cautions.append("The run turned to the gradient move, which is not compiled, so it ran eagerly.")
        if refusals := context.density.graphs.refusals:
            reason = next(iter(refusals.values()))
            cautions.append(f"Part of the work could not be captured as a CUDA graph, and ran eagerly: {reason}.")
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
