"""TensorBoard events."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ..diagnostics.report import Report
from ..engine.observer import Observer, Step
from ..engine.plan import Plan
from ..errors import SamplingWarning, first_line
from ..results import plots
from ..results.summary import Summary
from ..storage.files import EVENTS
from ..targets.base import Target
from .folder import RunFolder

SHARE = 0.01  # of the run's time that reports and pictures may take; the last ones come on top
HISTOGRAMS, MODES, POINTS_PER_BLOCK, TRACED = 32, 8, 8, 6
FINAL = ("converged", "ess_bulk", "r_hat", "log_evidence", "modes", "seconds")


class Board(Observer):
    """Cheap scalars after every step; diagnostics, histograms and pictures as often as ``SHARE`` allows."""

    def __init__(self, folder: RunFolder, plan: Plan, target: Target) -> None:
        # TensorBoard names a run by its path, so a sweep's job has made a subfolder that says which it is.
        place = min((each for each in (folder.path / EVENTS).glob("*") if each.is_dir()), default=folder.path / EVENTS)
        self.writer = SummaryWriter(str(place), flush_secs=5) if folder.leads else None
        self.labels, self.ranks = plan.layout.labels(), folder.group.size
        labels = target.columns.labels()
        self.axes = [
            f"{label}, unconstrained" if math.isfinite(reach) else label
            for label, reach in zip(labels, target.space.reach.tolist(), strict=False)
        ]
        self.started = time.monotonic()
        self.spent = {"report": 0.0, "pictures": 0.0}
        self._asked_at: float | None = None
        self._last: tuple[int, float] | None = None  # evaluations and seconds at the step before
        self._shown: Step | None = None
        with self._writing() as writer:
            if writer is not None:
                # The table shows only its first five columns until asked, so these are few.
                own = {
                    "num_chains": plan.layout.num_chains,
                    "seed": plan.layout.seed,
                    "exploration": plan.request.exploration,
                }
                row = folder.labels or {**own, "kernel": plan.request.sampler.kernel}
                values = {key: _hparam(value) for key, value in row.items()}
                # Into this run's own events: add_hparams would make a second run beside it.
                for summary in hparams(values, {f"result/{name}": 0 for name in FINAL}):
                    writer._get_file_writer().add_summary(summary)

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *_: object) -> None:
        with self._writing() as writer:
            if writer is not None:
                writer.close()

    def wants_report(self, step: Step) -> bool:
        wanted = self.writer is not None and step.record is not None and self._affords("report")
        self._asked_at = time.monotonic() if wanted else None
        return wanted

    def observe(self, step: Step, report: Report | None) -> None:
        with self._writing() as writer:
            if writer is None:
                return
            self._scalars(writer, step)
            if step.record is not None:
                self._across_chains(writer, step.record, step.state.draws)
            self._shown = step if step.record is not None else self._shown
            if report is not None and report.table:
                self._diagnostics(writer, step, report)
                self.spent["report"] += time.monotonic() - (self._asked_at or time.monotonic())
            # The first pictures wait until they are affordable too; they take about half a second.
            if self._shown is not None and (step.state.finished or self._affords("pictures", first=0.5)):
                began = time.monotonic()
                self._pictures(writer, self._shown)
                if step.state.finished and report is not None:
                    self._corner(writer, self._shown, report)
                self.spent["pictures"] += time.monotonic() - began

    def _affords(self, kind: str, first: float = 0.0) -> bool:
        return self.spent[kind] + first <= SHARE / 2 * (time.monotonic() - self.started)

    @contextmanager
    def _writing(self) -> Iterator[SummaryWriter | None]:
        try:
            yield self.writer
        except Exception as error:  # a picture is never worth a run
            warnings.warn(f"TensorBoard logging stopped: {first_line(error)}", SamplingWarning, stacklevel=2)
            writer, self.writer = self.writer, None
            with suppress(Exception):
                if writer is not None:
                    writer.close()

    def _scalars(self, writer: SummaryWriter, step: Step) -> None:
        state, block = step.state, step.block
        rates = {}
        if self._last is not None and state.seconds > self._last[1] and state.evaluations > self._last[0]:
            rates["evaluations_per_second"] = (
                self.ranks * (state.evaluations - self._last[0]) / (state.seconds - self._last[1])
            )
        self._last = state.evaluations, state.seconds
        if block is None:
            if step.stage != "sample":
                _add(writer, "warmup", {**step.metrics, **rates}, state.count)
            return
        assert state.population.mixture is not None
        _add(writer, "sampling", {"components": len(state.population.mixture), **rates}, state.transitions)
        rows = slice(None, None, -(-len(block.x) // POINTS_PER_BLOCK))
        fields = {"log_density": block.log_p, "rejections_per_draw": block.rejections, "jump_acceptance": block.jumped}
        fields |= {} if block.diverged is None else {"divergent_share": block.diverged}
        means = torch.stack([field[rows].to(block.log_p).mean(1) for field in fields.values()], 1).tolist()
        for at, values in zip(
            range(state.transitions - len(block.x) + 1, state.transitions + 1)[rows], means, strict=True
        ):
            _add(writer, "sampling", dict(zip(fields, values, strict=True)), at)

    def _across_chains(self, writer: SummaryWriter, record: dict[str, Tensor], draws: int) -> None:
        """The first parameters' means over the chains, draw by draw. Its name puts this group first."""
        values = record["draws"][:2048, :, :TRACED]
        numbers = range(draws - values.shape[1] + 1, draws + 1)
        some = slice(None, None, -(-len(numbers) // (4 * POINTS_PER_BLOCK)))
        for at, means in zip(numbers[some], values[:, some].double().mean(0).tolist(), strict=True):
            _add(writer, "across_chains/mean", dict(zip(self.labels, means, strict=False)), at)

    def _diagnostics(self, writer: SummaryWriter, step: Step, report: Report) -> None:
        at, evidence = step.state.transitions, report.evidence
        values = {name: report.diagnostics[name] for name in ("r_hat", "nested_r_hat", "ess_bulk", "ess_tail")}
        values |= {"log_evidence": evidence.value, "log_evidence_error": evidence.error}
        # TensorBoard would label every tick of an axis between 1.000 and 1.005 as "1".
        shown = {name: value for name, value in values.items() if "r_hat" not in name}
        shown |= {f"{name}_minus_1": values[name] - 1 for name in ("r_hat", "nested_r_hat")}
        _add(writer, "diagnostics", shown, at)
        # By label, which stays with a mode, and not by rank, which equal masses swap.
        masses = sorted(zip(report.mode_order, report.modes, strict=True))[:MODES]
        _add(writer, "mode_mass", {str(label): mode.mass for label, mode in masses}, at)
        writer.add_text("summary", "\n".join(f"    {line}" for line in Summary(report).text().splitlines()), at)
        if step.state.finished:
            values |= {"converged": not report.doubts, "modes": len(report.modes), "seconds": step.state.seconds}
            _add(writer, "result", {name: values[name] for name in FINAL}, at)
        if self._shown is not None and self._shown.record is not None:
            draws = self._shown.record["draws"][:2048, -4:, :HISTOGRAMS]
            for label, column in zip(self.labels, draws.flatten(0, 1).T, strict=False):
                add_histogram(writer, f"posterior/{label}", column, at)

    def _pictures(self, writer: SummaryWriter, step: Step) -> None:
        assert step.block is not None and step.record is not None and step.state.population.mixture is not None
        at, draws = step.state.transitions, step.record["draws"]
        z = step.block.x[-4:].flatten(0, 1)
        _add_figure(writer, "pictures/mixture", plots.ellipses(z, step.state.population.mixture, self.axes), at)
        if self.labels:
            figure = plots.traces(draws[..., :3], self.labels[:3], first=step.state.draws - draws.shape[1])
            _add_figure(writer, "pictures/traces", figure, at)

    def _corner(self, writer: SummaryWriter, step: Step, report: Report) -> None:
        assert step.record is not None
        if self.labels:
            draws, modes = (step.record[name][:1024, -4:].flatten(0, 1) for name in ("draws", "mode"))
            masses = [mode.mass for mode in report.modes]
            figure = plots.corner(draws[:, :3], self.labels[:3], report.mode_numbers(modes), masses)
            _add_figure(writer, "across_chains/draws", figure, step.state.transitions)


def add_histogram(writer: SummaryWriter, tag: str, values: Tensor, at: int) -> None:
    """Write a histogram of the finite values. The farthest thousandth is counted in the end bins."""
    finite = values[values.isfinite()].double().clamp(-1e150, 1e150).numpy()
    if len(finite) == 0:
        return
    low, high = np.quantile(finite, [0.001, 0.999], method="nearest")
    high = max(high, low + 1e-13 * max(abs(low), 1e-20))
    counts, edges = np.histogram(finite.clip(low, high), 40, (low, high))
    writer.add_histogram_raw(
        tag, low, high, len(finite), finite.sum(), finite @ finite, edges[1:].tolist(), counts.tolist(), at
    )


def _add(writer: SummaryWriter, group: str, values: dict[str, Any], at: int) -> None:
    for name, value in values.items():
        if math.isfinite(value):
            writer.add_scalar(f"{group}/{name}", max(min(float(value), 1e38), -1e38), at)


def _add_figure(writer: SummaryWriter, tag: str, figure: Figure, at: int) -> None:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], at, dataformats="HWC")


def _hparam(value: Any) -> Any:
    """A setting as TensorBoard can hold it. It stores numbers as floats, which would round a large seed."""
    return value if isinstance(value, int | float) and abs(value) < 2**53 else str(value)
