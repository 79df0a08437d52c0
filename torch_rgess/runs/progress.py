"""The progress bar."""

from tqdm.auto import tqdm

from ..diagnostics.report import Report
from ..engine.observer import Observer, Step
from ..engine.state import State


class Progress(Observer):
    def __init__(self, shown: bool, state: State) -> None:
        self.bar = None
        if shown:
            self.bar = tqdm(desc=_title(state), total=state.goal or None, initial=state.draws, unit="draw")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def observe(self, step: Step, report: Report | None) -> None:
        if self.bar is None:
            return
        state, metrics = step.state, step.metrics
        facts = [f"{state.evaluations:,} evaluations"]
        if "inverse_temperature" in metrics:
            facts.append(f"β={metrics['inverse_temperature']:.2g}")
        if "components" in metrics:
            facts.append(f"{metrics['components']:.0f} components")
        self.bar.total, self.bar.miniters = state.goal or None, 0
        self.bar.set_postfix_str(", ".join(facts), refresh=False)
        self.bar.set_description_str(_title(state), refresh=_title(state) != self.bar.desc)
        self.bar.update(state.draws - self.bar.n)


def _title(state: State) -> str:
    return "sampling" if state.stage is None else state.stage.title
