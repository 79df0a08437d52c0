"""The progress bar. It counts evaluations, since in warm-up there is nothing else to count."""

from collections.abc import Callable

from tqdm.auto import tqdm

from ..diagnostics.report import Report
from ..engine.observer import Observer, Step
from ..engine.state import State
from ..support.usage import Usage

PLANNED = "{desc}: {percentage:3.0f}%|{bar}| {n:,} of about {total:,} calls, {remaining} left [{elapsed}{postfix}]"
UNPLANNED = "{desc}: {n:,} calls [{elapsed}{postfix}]"


class Progress(Observer):
    def __init__(self, shown: bool, usage: Usage, ranks: int) -> None:
        self.usage, self.ranks = usage, ranks
        self.bar = tqdm(desc="starting", bar_format=UNPLANNED, miniters=0, smoothing=0.05) if shown else None
        self._expected: Callable[[State], float | None] = lambda _: None

    def __enter__(self) -> "Progress":
        self.usage.listeners.append(self._count)
        return self

    def __exit__(self, *_: object) -> None:
        self.usage.listeners.remove(self._count)
        if self.bar is not None:
            self.bar.close()

    def begin(self, state: State, expected: Callable[[State], float | None]) -> None:
        self._expected = expected
        if self.bar is not None:
            self.bar.n = self.bar.last_print_n = self.bar.initial = state.evaluations * self.ranks
            self._show(state, {})

    def observe(self, step: Step, report: Report | None) -> None:
        self._show(step.state, step.metrics)

    def _count(self) -> None:
        if self.bar is not None:
            done = (self.usage.rows - self.usage.waiting) * self.ranks
            if self.bar.total is not None and done > self.bar.total:
                self.bar.total = done
            self.bar.update(max(done - self.bar.n, 0))

    def _show(self, state: State, metrics: dict[str, float]) -> None:
        if self.bar is None:
            return
        facts = [f"{state.draws:,} of {state.goal:,} draws"] if state.warmup is None else []
        if "inverse_temperature" in metrics:
            facts.append(f"β={metrics['inverse_temperature']:.2g}")
        if "components" in metrics:
            facts.append(f"{metrics['components']:.0f} components")
        total, title = self._expected(state), "sampling" if state.warmup is None else state.warmup.title
        self.bar.total = None if total is None else max(round(total * self.ranks), self.bar.n, 1)
        self.bar.bar_format = UNPLANNED if total is None else PLANNED
        self.bar.set_postfix_str(", ".join(facts), refresh=False)
        self.bar.set_description_str(title, refresh=title != self.bar.desc)
        self._count()
