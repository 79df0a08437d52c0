"""Opening a run folder. Nothing here writes, locks, or needs the model's code."""

import operator
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..diagnostics.report import Report
from ..errors import InputError, check_count
from ..storage import checkpoints, files, records
from .deterministic import with_deterministic
from .draws import StoredDraws, Thinned
from .rerunning import Fitted
from .result import Result


def load(folder: str | os.PathLike[str], *, thin: int = 1, partial: bool = False, target: Any = None) -> Result:
    """Open a running, interrupted or finished run. Draws are checked now, and read when they are first used.

    Args:
        thin: use every thin-th stored draw. The summary still describes all of them.
        partial: if a block of draws is damaged, open those before it.
        target: the run's ``PyroTarget``, for whatever runs the model again, such as ``predict``.
    """
    check_count("thin", thin)
    path = Path(folder).expanduser().absolute()
    run = files.read_run(path)
    # The status is written last, so reading it first means that everything else is at least as new.
    finished, blocks = False, 0
    if (path / files.STATUS).exists():
        with files.reading(path / files.STATUS):
            status = files.read_json(path / files.STATUS)
            finished, blocks = status["status"] == "finished", operator.index(status["blocks"])
    report, history, summarised = Report(), list[dict](), 0
    if finished or (path / files.SUMMARY).exists():
        with files.reading(path / files.SUMMARY):
            summary = files.read_json(path / files.SUMMARY)
            (report, history), summarised = records.read_summary(summary), operator.index(summary["draws"])
    with files.reading(path / files.RUN):
        layout, ranks = records.read_layout(run["layout"]), operator.index(run["settings"]["ranks"])
    draws = StoredDraws(path, blocks, ranks, partial)
    if finished and draws.damage is None and len(draws) != summarised:
        doubt = (
            f"{files.STATUS} counts {len(draws)} draws for each chain and {files.SUMMARY} {summarised}, so one is "
            "damaged or the run is being extended. Resume the run, which writes both again, or wait for it."
        )
        report = replace(report, doubts=[doubt, *report.doubts])
    if not finished and report.finished:
        report = replace(report, doubts=["The run is unfinished. Wait for it, or resume it.", *report.doubts])
    if draws.damage is not None:
        report = replace(report, doubts=[f"Only {len(draws)} draws were read: {draws.damage}", *report.doubts])
    mixture = None
    if finished or (path / files.MIXTURE).exists():
        with files.reading(path / files.MIXTURE):
            mixture = records.read_mixture(files.read_tensors(path / files.MIXTURE))
    data = files.read_tensors(path / files.DATA) if (path / files.DATA).exists() else {}
    if target is not None and not hasattr(target, "bind_model"):
        raise InputError(f"target must be the run's rg.PyroTarget; got {type(target).__name__}.")
    fitted = None if target is None else _fitted(path, run, target)
    if thin > 1:
        report = with_deterministic(report, draws, layout.derived)
    return Result(layout, report, mixture, history, Thinned(draws, thin), data, fitted)


def _fitted(path: Path, run: dict[str, Any], source: Any) -> Fitted:
    """The model as the run evaluated it, with the fingerprint of the newest checkpoint that can be read."""
    target = source.bind_model(None, None).without(records.read_dropped(run))
    for number in reversed(files.checkpoint_numbers(path, 0)):
        with suppress(InputError):
            saved = checkpoints.read(files.checkpoint_path(path, number, 0), target.device, None)
            if not (saved.format < 3 and run["settings"].get("legacy", True) and target.recoded):
                return Fitted(target, saved.state.population.fingerprint)
    return Fitted(target, None)
