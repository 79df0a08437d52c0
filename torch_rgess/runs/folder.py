"""Writing a run folder as the run goes, and picking a run up from one."""

import json
import platform
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from .. import __version__
from ..diagnostics.report import Report
from ..engine.drawing import State
from ..engine.observer import Observer, Step
from ..engine.plan import Length
from ..errors import InputError, SamplingWarning
from ..options import Output
from ..results.result import Layout
from ..storage import files
from ..support.ranks import Group
from ..support.trees import flatten, unflatten
from ..targets.density import Density

KEPT_CHECKPOINTS = 2  # the older one serves if the newer is damaged
PROBES = 16


class RunFolder(Observer):
    """Every rank writes its own draws and checkpoints; the first writes everything else."""

    def __init__(self, output: Output, group: Group) -> None:
        self.output, self.group, self.leads = output, group, group.rank == 0
        self.path = Path(group.decide(lambda: str(Path(output.folder).expanduser().absolute())))
        self._lock = FileLock(self.path / ".lock", timeout=0)
        self._earlier: dict[str, Any] | None = None
        self._saved_at, self._saved_count = time.monotonic(), -1

    def __enter__(self) -> "RunFolder":
        self._earlier = self.group.decide(self._claim)
        self.labels = self.output.labels if self._earlier is None else self._earlier["labels"]
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> dict[str, Any] | None:
        if self.output.resume is True:
            files.read_run(self.path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"Another process is writing the run in {self.path}. Stop it, or use another folder."
            ) from None
        except OSError as error:
            raise files.WriteError(f"Cannot use {self.path} as the run folder: {error}. Choose another.") from None
        try:
            if not (self.path / files.RUN).exists() and not (self.path / "draws").exists():
                return None
            if not self.output.resume:
                raise InputError(f"{self.path} already holds a run. Resume it, or choose another folder.")
            return files.read_run(self.path)
        except InputError:
            self._lock.release()
            raise

    def earlier_settings(self) -> dict[str, Any]:
        return {} if self._earlier is None else self._earlier["settings"]

    def begin(
        self, state: State, settings: dict[str, Any], layout: Layout, length: Length, execution: dict, density: Density
    ) -> State:
        """Record a new run and return ``state``, or check that this is the stored run and return where it stood."""
        request = {"num_samples": length.num_samples, "stop": asdict(length.stop)}
        run = {
            "format": files.FORMAT,
            "versions": {"torch_rgess": __version__, "python": platform.python_version()}
            | {name: version(name) for name in ("torch", "pyro-ppl", "numpy")},
            "settings": settings,
            "request": request,
            "execution": execution,
            "labels": self.labels,
            "layout": asdict(layout),
        }
        probe = state.warmup.x[:PROBES]
        self._probe = [probe, density(probe)]
        if self._earlier is not None:
            self._check_settings(run)
            state = self._resumed(state, density, length, request)
        self._request = request
        if self.leads:
            if self._earlier is None and density.target.data:
                files.write_tensors(self.path / files.DATA, {k: v.clone() for k, v in density.target.data.items()})
            files.write_json(self.path / files.RUN, run)
            self._write_status(state, "running")
        return state

    def keep(self, step: Step) -> None:
        if step.record is not None:
            files.write_tensors(files.block_path(self.path, step.state.blocks - 1, self.group.rank), step.record)

    def wants_report(self, step: Step) -> bool:
        first_block = step.record is not None and step.state.blocks == 1  # so that a reader soon has a summary
        return first_block or time.monotonic() - self._saved_at >= self.output.checkpoint_seconds

    def observe(self, step: Step, report: Report | None) -> None:
        state = step.state
        if report is not None:
            self._write_checkpoint(state)
            self.group.total(0)  # older checkpoints may go only when every rank has written this one
            for number in self._numbers(self.group.rank, upto=state.count)[:-KEPT_CHECKPOINTS]:
                files.checkpoint_path(self.path, number, self.group.rank).unlink()
            self._write_summary(state, report)
        if report is not None or step.record is not None:
            # Between checkpoints the other ranks may still be writing this block, but they have all written the last.
            whole = report is not None or self.group.size == 1
            self._write_status(state if whole else replace(state, blocks=state.blocks - 1), "running")

    def abort(self, state: State, report: Callable[[], Report | None]) -> None:
        with suppress(files.WriteError):  # the exception on its way out says more
            self._write_checkpoint(state)
            if self.group.size == 1:
                self._write_status(state, "interrupted")
            if (last := report()) is not None:
                self._write_summary(state, last)

    def _write_checkpoint(self, state: State) -> None:
        if state.count != self._saved_count:
            outline, tensors = flatten({"state": state, "probe": self._probe, "request": self._request})
            path = files.checkpoint_path(self.path, state.count, self.group.rank)
            files.write_tensors(path, {**tensors, "outline": _encoded(outline)})
        self._saved_at, self._saved_count = time.monotonic(), state.count

    def _write_status(self, state: State, status: str) -> None:
        if self.leads:
            status = "finished" if state.finished else status
            files.write_json(self.path / files.STATUS, {"status": status, "blocks": state.blocks})

    def _write_summary(self, state: State, report: Report) -> None:
        if not self.leads:
            return
        if (mixture := state.warmup.mixture) is not None:
            fields = {name: value for name, value in mixture.to_fields().items() if value is not None}
            files.write_tensors(self.path / files.MIXTURE, fields)
        summary = {"converged": not report.doubts, "draws": state.draws, **asdict(report), "history": state.history}
        files.write_json(self.path / files.SUMMARY, summary)

    def _numbers(self, rank: int, upto: float = float("inf")) -> list[int]:
        paths = (self.path / "checkpoints").glob(f"[0-9]*-rank{rank}.safetensors")
        return sorted(number for path in paths if (number := int(path.name.split("-")[0])) <= upto)

    def _check_settings(self, run: dict[str, Any]) -> None:
        assert self._earlier is not None
        for name, value in run["settings"].items():
            before = self._earlier["settings"].get(name, value)
            if isinstance(value, dict):
                key = next((key for key in before if before[key] != value.get(key)), None)
                name, before, value = f"{name}.{key}", before.get(key), value.get(key)
            if before != value:
                raise InputError(
                    f"The run in {self.path} was started with {name}={before!r}, and cannot go on with {value!r}. "
                    "Resume it as it was, or start a new run in another folder."
                )
        if self._earlier["layout"] != run["layout"]:
            raise self._changed_target("its sites have other shapes")

    def _changed_target(self, how: str) -> InputError:
        return InputError(
            f"The target or its data has changed since the run in {self.path} was saved: {how}. "
            "Restore them, or start a new run in another folder."
        )

    def _resumed(self, fresh: State, density: Density, length: Length, request: dict[str, Any]) -> State:
        saved = self._latest_checkpoint(density.target.device)
        if saved is None:
            return fresh  # it was killed before its first checkpoint, and the same seed retraces it
        state: State = saved["state"]
        if state.warmup.x.shape[1] != density.target.dim:
            raise self._changed_target("it has another dimension")
        self._probe, target = saved["probe"], density.target
        chains = state.warmup.x[:PROBES], state.warmup.log_p[:PROBES]
        eps = max(torch.finfo(target.dtype).eps, torch.finfo(target.value_dtype).eps)
        # The probe repeats its very batch, so it must agree closely. The chains cover the posterior's own region.
        for (x, before), window, slack in ((self._probe, target.window, 32), (chains, state.warmup.window, 1e4)):
            target.window = window
            change = (density(x) - before).abs().nan_to_num(torch.inf)
            if (change > max(slack * eps, 1e-10) * (1 + before.abs())).any():
                raise self._changed_target(f"its log-density at saved points differs by up to {change.max():.3g}")
        if length.num_samples is not None and length.num_samples < state.draws:
            raise InputError(
                f"The run in {self.path} already has {state.draws} draws for each chain. Ask for no fewer."
            )
        if saved["request"] != request:
            state = replace(state, goal=max(length.first, state.draws))
        for number in self._numbers(self.group.rank):
            if number > state.count:  # damaged, or never matched by the other ranks
                files.checkpoint_path(self.path, number, self.group.rank).unlink()
        # A kill may have come between the last checkpoint and its summary, so a finished run repeats its last step.
        return replace(state, finished=False)

    def _latest_checkpoint(self, device: torch.device) -> dict[str, Any] | None:
        """The newest that every rank has, with all the draws that it counts."""
        rank = self.group.rank
        common = sorted(set.intersection(*map(set, self.group.gather(self._numbers(rank)))), reverse=True)
        faults: list[str] = []
        for number in common:
            saved, fault = None, None
            try:
                tensors = files.read_tensors(files.checkpoint_path(self.path, number, rank))
                saved = unflatten(json.loads(tensors["outline"].numpy().tobytes()), tensors, device)
                for block in range(saved["state"].blocks):
                    with files.open_tensors(files.block_path(self.path, block, rank)):
                        pass
            except InputError as error:
                fault = str(error)
            if not (new := [each for each in self.group.gather(fault) if each]):
                if faults:
                    warnings.warn(
                        f"{faults[0]} The run goes on from an older checkpoint.", SamplingWarning, stacklevel=2
                    )
                return saved
            faults += new
        if faults:
            raise InputError(f"The run cannot be resumed. {faults[0]}")
        return None


def _encoded(outline: Any) -> torch.Tensor:
    return torch.frombuffer(bytearray(json.dumps(outline).encode()), dtype=torch.uint8)
