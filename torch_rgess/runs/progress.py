"""The progress bar."""

from tqdm.auto import tqdm

from ..diagnostics.report import Report
from ..engine.drawing import State
from ..engine.observer import Observer, Step

TITLES = {
    "climb": "climbing",
    "temper": "tempering",
    "join": "weighing",
    "settle": "weighing",
    "refine": "refining",
    "freeze": "refining",
    "burn": "burning in",
    "adapt": "adapting",
    "done": "sampling",
}


class Progress(Observer):
    def __init__(self, shown: bool, state: State) -> None:
        self.bar = None
        if shown:
            self.bar = tqdm(desc=TITLES[state.warmup.stage], total=state.goal, initial=state.draws, unit="draw")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def observe(self, step: Step, report: Report | None) -> None:
        if self.bar is None:
            return
        state, metrics = step.state, step.state.warmup.metrics
        facts = [f"{state.evaluations:,} evaluations"]
        if step.stage == "temper":
            facts.append(f"β={metrics['inverse_temperature']:.2g}")
        if "components" in metrics:
            facts.append(f"{metrics['components']:.0f} components")
        self.bar.total, self.bar.miniters = state.goal, 0
        self.bar.set_postfix_str(", ".join(facts), refresh=False)
        self.bar.set_description_str(TITLES[state.warmup.stage], refresh=state.warmup.stage != step.stage)
        self.bar.update(state.draws - self.bar.n)
