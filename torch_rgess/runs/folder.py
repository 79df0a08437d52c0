"""Writing a run folder as the run goes."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..diagnostics.report import Report
from ..engine.caps import Caps
from ..engine.observer import Observer, Step
from ..engine.plan import Plan
from ..engine.state import State
from ..errors import InputError, SamplingWarning
from ..options import Output
from ..results.deterministic import with_deterministic
from ..results.draws import StoredDraws
from ..storage import checkpoints, files, records
from ..support.ranks import Group
from ..targets.base import Target
from ..targets.density import Density
from ..targets.shortcuts import Dropped
from . import resuming
from .calls import SavedCalls
from .conversion import converted
from .locking import FolderLock

KEPT_CHECKPOINTS = 2  # the older one serves if the newer is damaged


class RunFolder(Observer):
    """Writes a run folder. Every rank writes its own draws and checkpoints; the first writes everything else."""

    def __init__(self, output: Output, group: Group) -> None:
        self.output, self.group, self.leads = output, group, group.rank == 0
        self.path = Path(group.decide(lambda: str(Path(output.folder).expanduser().absolute())))
        self._lock = FolderLock(self.path)
        self._earlier: dict[str, Any] | None = None
        self._calls: SavedCalls | None = None
        self._saved_at, self._saved_count, self._restarted = time.monotonic(), -1, False

    def __enter__(self) -> "RunFolder":
        self._earlier = self.group.decide(self._claim)
        self.labels = self.output.labels if self._earlier is None else self._earlier["labels"]
        return self

    def __exit__(self, *_: object) -> None:
        if self._calls is not None:
            self._calls.end()
        self._lock.release()

    def _claim(self) -> dict[str, Any] | None:
        if self.output.resume is True:
            files.read_run(self.path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except OSError as error:
            self._lock.release()
            raise files.WriteError(f"Cannot use {self.path} as the run folder: {error}. Choose another.") from None
        try:
            if not any((self.path / name).exists() for name in (files.RUN, files.DRAWS, files.CHECKPOINTS)):
                return None
            if not self.output.resume:
                raise InputError(f"{self.path} already holds a run. Resume it, or choose another folder.")
            return files.read_run(self.path)
        except InputError:
            self._lock.release()
            raise

    def earlier_settings(self) -> dict[str, Any]:
        return {} if self._earlier is None else self._earlier["settings"]

    def began_in_float32(self) -> bool:
        """Whether release 0.1 began the stored run in float32. It did so however far from zero the target lay."""
        settings = self.earlier_settings()
        return settings.get("legacy", True) and settings.get("dtype") == str(torch.float32)

    def dropped(self) -> Dropped:
        return frozenset() if self._earlier is None else records.read_dropped(self._earlier)

    def start_again(self) -> None:
        """Forget a warm-up under a faulty shortcut. If killed before the next ``begin``, the run retraces it."""
        self._lock.check()
        for number in reversed(files.checkpoint_numbers(self.path, self.group.rank)):
            files.checkpoint_path(self.path, number, self.group.rank).unlink()
        self.group.total(0)
        self._restarted, self._saved_count = True, -1

    def keep_calls(self, target: Target) -> None:
        """Keep a journal of a black box's calls from the set-up on, starting with any that the folder holds."""
        path = files.calls_path(self.path, self.group.rank)
        self._calls = SavedCalls(path, target, self.output.checkpoint_seconds, self._lock.check)
        if self._earlier is not None and files.checkpoint_numbers(self.path, self.group.rank):
            self._calls.restore()

    def begin(self, plan: Plan, state: State, density: Density) -> State:
        """Record a new run and return ``state``, or check that this is the stored run and return where it stood."""
        run = records.run_record(plan, density.target, self.group.size, self.labels)
        self._request, self._run, self._derived, saved = run["request"], run, plan.layout.derived, None
        density.target.use_journal(None)  # what tells a changed function must come from the function
        if self._earlier is not None and not self._restarted:
            legacy = run["settings"]["legacy"] = self._earlier["settings"].get("legacy", True)
            resuming.check_settings(self.path, self._earlier, run)
            run["layout"] = self._earlier["layout"]
            # With no checkpoint it has no draws either, and the same seed retraces it.
            if (saved := resuming.latest_checkpoint(self.path, self.group, density.target)) is not None:
                if legacy and saved.format < 3 and density.target.recoded:
                    saved = converted(self.path, saved, density, self.group)
                else:
                    resuming.check_target(self.path, saved, density, older="dropped" not in self._earlier)
                state = resuming.continued(self.path, saved, state, plan.length, self._request)
                self._probe = saved.probe
        self._lock.check()
        for number in files.checkpoint_numbers(self.path, self.group.rank):
            if number > state.count:  # damaged, or never matched by the other ranks
                files.checkpoint_path(self.path, number, self.group.rank).unlink()
        if saved is None or not saved.probe:
            with Caps(plan.length.stop, self.group, density.usage).keeping(self.group.total(density.rows)[0]):
                self._probe = resuming.probe(state.population, density)
        if self.leads:
            if self._earlier is None and density.target.columns.data:
                files.write_tensors(
                    self.path / files.DATA, {k: v.clone() for k, v in density.target.columns.data.items()}
                )
            files.write_json(self.path / files.RUN, run)
            self._write_status(state, "running")
        return state

    def start_from(self, state: State, density: Density) -> None:
        """Write a first checkpoint, so that no draw is ever stored without one. Costly calls are saved from now on."""
        self._write_checkpoint(state)
        if self._calls is not None and density.target.opaque and (density.few_calls or density.target.pointwise):
            self._calls.begin()
        else:
            self._calls = None

    def draws(self, state: State) -> StoredDraws:
        return StoredDraws(self.path, state.blocks, self.group.size, verify=False)

    def keep(self, step: Step) -> None:
        self._lock.check()
        if step.record is not None:
            if step.state.blocks == 1:
                self._count_chains(len(step.state.population.x))
            self._write_block(step.state.blocks - 1, step.record)

    def _write_block(self, number: int, record: dict[str, Tensor]) -> None:
        """Write a block, but never over other draws. One from after the resumed checkpoint may be there already."""
        path = files.block_path(self.path, number, self.group.rank)
        if path.exists():
            with suppress(InputError):
                if files.checksums(files.read_tensors(path)) == files.checksums(record):
                    return
            place = files.supersede(self.path, number, self.group.rank)
            warnings.warn(
                f"The stored draws from {path.name} on came after the checkpoint that was resumed, and are damaged or "
                f"differ from those that the run makes now. They were moved to {place}.",
                SamplingWarning,
                stacklevel=2,
            )
        files.make_subfolder(path.parent)
        files.write_tensors(path, record)

    def _count_chains(self, own: int) -> None:
        """Record the number of chains, since warm-up may have left fewer than were planned."""
        chains, layout = int(self.group.total(own)[0]), self._run["layout"]
        if self.leads and chains != layout["num_chains"]:
            files.write_json(self.path / files.RUN, {**self._run, "layout": {**layout, "num_chains": chains}})

    def wants_report(self, step: Step) -> bool:
        first_block = step.record is not None and step.state.blocks == 1  # so that a reader soon has a summary
        return first_block or time.monotonic() - self._saved_at >= self.output.checkpoint_seconds

    def observe(self, step: Step, report: Report | None) -> None:
        state = step.state
        if report is not None:
            self._lock.check()
            self._write_checkpoint(state)
            if self._calls is not None:
                self._calls.journal.forget()
                self._calls.write()
            self.group.total(0)  # older checkpoints may go only when every rank has written this one
            for number in files.checkpoint_numbers(self.path, self.group.rank, upto=state.count)[:-KEPT_CHECKPOINTS]:
                files.checkpoint_path(self.path, number, self.group.rank).unlink()
            self._write_summary(state, report)
        if report is not None or step.record is not None:
            # Between checkpoints the other ranks may still be writing this block, but they have all written the last.
            whole = report is not None or self.group.size == 1
            self._write_status(state if whole else replace(state, blocks=state.blocks - 1), "running")

    def abort(self, state: State, report: Callable[[], Report | None]) -> None:
        with suppress(files.WriteError):  # the exception on its way out says more
            self._lock.check()
            self._write_checkpoint(state)
            if self._calls is not None:
                self._calls.write()
            if self.group.size == 1:
                self._write_status(state, "interrupted")
            if (last := report()) is not None:
                self._write_summary(state, last)

    def _write_checkpoint(self, state: State) -> None:
        if state.count != self._saved_count:
            path = files.checkpoint_path(self.path, state.count, self.group.rank)
            checkpoints.write(path, checkpoints.Checkpoint(state, self._probe, self._request))
        self._saved_at, self._saved_count = time.monotonic(), state.count

    def _write_status(self, state: State, status: str) -> None:
        if self.leads:
            status = "finished" if state.finished else status
            files.write_json(self.path / files.STATUS, {"status": status, "blocks": state.blocks})

    def _write_summary(self, state: State, report: Report) -> None:
        if not self.leads:
            return
        if (mixture := state.population.tuned_mixture) is not None:
            files.write_tensors(self.path / files.MIXTURE, records.mixture_record(mixture))
        if state.finished:
            report = with_deterministic(report, self.draws(state), self._derived)
        files.write_json(self.path / files.SUMMARY, records.summary_record(report, state.draws, state.history))
