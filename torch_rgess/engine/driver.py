"""What every run goes through: the steps of warm-up, then blocks of draws, with observers told of each."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

from torch import Generator

from ..diagnostics.chains import MIN_DRAWS
from ..diagnostics.copies import of_whole
from ..diagnostics.report import Report, build
from ..diagnostics.running import RunningStatistics, Tally, joined
from ..diagnostics.verdict import assess
from ..findings import Doubt
from ..support.ranks import Group
from ..support.usage import Spent
from ..targets.density import Density
from ..targets.sharing import on_first_rank
from ..targets.shortcuts import SORTED_CUBE
from ..warmup.budget import Budget
from ..warmup.loop import Warmup, ended_at_cap, warm_up, warm_up_as_published
from ..warmup.symmetry.wording import described
from . import failures
from .caps import WARMUP, Caps
from .drawing import Drawer
from .observer import Observer, Step
from .plan import Plan, for_sampling
from .state import State

MAX_HISTORY = 2000  # entries; beyond it, every other one goes
MAX_TRACKED = 64  # numbers in the components' means, for the history to follow them under Algorithm 4


class Driver:
    """Runs the steps within the caps. ``state`` is always the last whole one."""

    def __init__(self, plan: Plan, density: Density, generator: Generator, group: Group, state: State) -> None:
        self.plan, self.density, self.generator, self.group = plan, density, generator, group
        self.length, self.budget = plan.length, plan.budget
        self.drawer = Drawer(plan, density, generator, group)
        self.caps = Caps(plan.length.stop, group, density.usage)
        self._report: tuple[int, Report] | None = None
        self._report_cost = 0.0, 1  # the last one's seconds, and the values in the statistics' sample then
        self._observers: Sequence[Observer] = ()
        self._uninterrupted: Callable[[], AbstractContextManager] = nullcontext
        if state.generator is not None:
            self._restore(state)
        self.state = self._sealed(state if state.warmup is not None else self._begin_sampling(state))
        self._plan_within_caps()

    def _restore(self, state: State) -> None:
        assert state.generator is not None
        incidents, target = self.density.incidents, self.density.target
        self.generator.set_state(state.generator.cpu())
        target.usage.rows, target.usage.faults, target.usage.first_fault = (
            state.evaluations,
            state.faults,
            state.first_fault,
        )
        target.usage.seconds = state.seconds
        incidents.count_nans(state.nans - incidents.nans)
        incidents.failure, incidents.far_infinity = state.failure, state.far_infinity

    def _begin_sampling(self, state: State) -> State:
        self.density.graphs.clear()
        density = self.density.under(state.population.coordinates)
        self.plan = for_sampling(self.plan, state.population, density, self.group)
        self.length, self.drawer = self.plan.length, Drawer(self.plan, density, self.generator, self.group)
        return replace(state, warmup=None, goal=state.goal or max(self.length.first, state.draws))

    def run(self, observers: Sequence[Observer], uninterrupted: Callable[[], AbstractContextManager]) -> Report:
        """Run to the end. ``uninterrupted`` holds signals back while the observers write."""
        self._observers, self._uninterrupted = observers, uninterrupted
        try:
            if self.state.warmup is not None:
                self._warm_up(self.state.warmup)
            while not self.state.finished:  # Length.most caps the draws
                self._plan_within_caps()
                self._publish(self._draw(self.state))
        except BaseException:
            with uninterrupted():
                for observer in observers:
                    observer.abort(self.state, lambda: self.report(self.state) if self.group.size == 1 else None)
            raise
        return self.report(self.state)

    def _warm_up(self, warmup: Warmup) -> None:
        try:
            (warm_up_as_published if self.plan.route == "paper" else warm_up)(warmup, self)
        except Spent:
            assert self.state.warmup is not None
            self._advance(ended_at_cap(self.state.warmup, self.budget, self.generator, self.group))

    def first_rank(self, step: Callable[[Warmup, Density, Budget, Generator], Warmup], state: Warmup) -> Warmup:
        """Make a step of warm-up on the first rank, with the others sharing its evaluations."""

        def led(state: Warmup, density: Density, budget: Budget, generator: Generator, group: Group) -> Warmup:
            return on_first_rank(group, density, lambda shared: step(state, shared, budget, generator))

        return self.all_ranks(led, state)

    def all_ranks(self, step: Callable[[Warmup, Density, Budget, Generator, Group], Warmup], state: Warmup) -> Warmup:
        """Make a step of warm-up in which each rank moves its own chains."""
        self._plan_within_caps()
        with self._capped(WARMUP):
            state = step(
                state, self.density.under(state.population.coordinates), self.budget, self.generator, self.group
            )
        if self.budget.near_cap:
            state = replace(state, population=state.population.noting(Doubt.CUT_SHORT()))
        self._advance(state)
        return state

    def _advance(self, warmup: Warmup) -> None:
        state = self._sealed(replace(self.state, population=warmup.population, warmup=warmup))
        state = replace(state, warmup_seconds=state.seconds, warmup_evaluations=state.evaluations)
        if warmup.finished:
            state = self._begin_sampling(replace(state, goal=0))
        self._publish(Step(warmup.stage, state, None, None, warmup.metrics))

    def _publish(self, step: Step) -> None:
        """Take the step's state as the run's, once every observer has kept what it must."""
        step = step._replace(state=replace(step.state, count=self.state.count + 1, history=self._history(step)))
        wishes = self.group.total(*(observer.wants_report(step) for observer in self._observers))
        due = [bool(wish) or step.state.finished for wish in wishes]
        with self._uninterrupted():
            for observer in self._observers:
                observer.keep(step)
            self.state = step.state
        report = self.report(self.state) if any(due) else None
        with self._uninterrupted():
            for observer, wanted in zip(self._observers, due, strict=True):
                observer.observe(step, report if wanted else None)

    def _plan_within_caps(self) -> None:
        if self.caps:
            rows, seconds = self.caps.used(self.state)
            self.budget = replace(self.budget, spent=rows, allowed=self.caps.allowed(rows, seconds))

    @contextmanager
    def _capped(self, share: float) -> Iterator[None]:
        """Leaves by ``Spent``, on every rank, if the work would pass that share of a cap."""
        if not self.caps:
            yield
            return
        with self.caps.keeping(self.budget.spent, share), self.group.spending_together():
            yield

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
        """How long the last diagnostics will take, at the pace of earlier ones."""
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
        density = self.density
        return replace(
            state,
            generator=self.generator.get_state(),
            seconds=density.usage.seconds,
            evaluations=density.rows,
            nans=density.incidents.nans,
            failure=density.incidents.failure,
            far_infinity=density.far_infinity(),
            faults=density.usage.faults,
            first_fault=density.usage.first_fault,
        )

    def report(self, state: State) -> Report:
        """The diagnostics and the verdict over all ranks' chains."""
        if state.running is None:
            report = Report()
        elif self._report is not None and self._report[0] == state.transitions:
            report = self._report[1]
        else:
            began = self.density.usage.seconds
            gathered = self.group.gather((state.running, state.relabelled, state.tally))
            report = self.group.decide(lambda: self._assessed(state, *map(list, zip(*gathered, strict=True))))
            self._report = state.transitions, report
            self._report_cost = self.density.usage.seconds - began, state.running.sample.numel()
        counts = self.group.total(state.evaluations, state.warmup_evaluations, state.nans)
        hmc, (failed, about_failures) = state.population.hmc, failures.counted(state, self.group)
        compacting = self.drawer.replay is None and self.density.compacts and hmc is None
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
            "thrifty": self.density.few_calls,
            "dropped_shortcuts": sorted(self.density.target.dropped - {SORTED_CUBE}),
            "leaps_per_draw": 0 if hmc is None else hmc.leapfrog_steps,
        }
        doubts, cautions = self._circumstances(state, report)
        return replace(
            report,
            diagnostics={**report.diagnostics, **facts},
            # The proposals' own scatter cannot show mass that they hardly ever reach.
            evidence=replace(report.evidence, error=math.hypot(report.evidence.error, state.population.uncovered)),
            finished=state.finished,
            doubts=[*doubts, *report.doubts],
            cautions=[*report.cautions, *cautions, *about_failures],
        )

    def _assessed(
        self, state: State, of_ranks: list[RunningStatistics], relabelled: list[RunningStatistics], tallies: list[Tally]
    ) -> Report:
        target, domain = self.density.target, state.population.coordinates.domain
        rest = sum(tallies, Tally()), target, self.budget.sampler.kernel == "rgess"
        if domain is None:
            return assess(joined(of_ranks), *rest)
        assert state.mode_map is not None and state.mode_map.copies is not None
        one, spread = assess(joined(relabelled), *rest), build(joined(of_ranks), *rest)[0]
        return of_whole(one, spread, state.mode_map.copies, domain.order, described(target.space, domain))

    def _circumstances(self, state: State, report: Report) -> tuple[list[str], list[str]]:
        """The doubts and cautions that come from how the run went, as opposed to from its draws."""
        length = self.length
        findings = state.population.findings
        doubts, noted = ([each.text for each in findings if each.doubt == doubt] for doubt in (True, False))
        cautions = [*self.density.target.cautions, *noted, *self.drawer.cautions]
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
        if self.plan.request.execution.compile and state.population.hmc is not None:
            cautions.append("The run turned to the gradient move, which is not compiled, so it ran eagerly.")
        if refusals := self.density.graphs.refusals:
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
