"""Writing a result as a run folder."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..diagnostics.report import Report
from ..engine.layout import Layout
from ..engine.state import State
from ..errors import InputError
from ..mixtures.mixture import Mixture
from ..storage import checkpoints, files, records
from ..support.memory import check_disk
from .draws import BLOCK_VALUES, Draws


class Origin(NamedTuple):
    """The run that made a result, for as long as both are in this process."""

    record: Callable[[], dict[str, Any]]  # its run.json
    state: State  # this rank's, after the last draw
    extended: Callable[..., Any]  # makes the longer result


def save(
    folder: Path,
    layout: Layout,
    report: Report,
    history: list[dict],
    mixture: Mixture | None,
    draws: Draws,
    data: Mapping[str, Tensor],
    origin: Origin | None,
    dropped: list[str],
) -> None:
    """Write the folder. With the ``origin`` of one rank it gets a checkpoint too, and can be resumed."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Save the result in a new folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise files.WriteError(f"Cannot use {folder} as the run folder: {error}. Choose another.") from None
    fields = {name: draws.read(name) for name in draws.names()}
    check_disk(folder, sum(each.nbytes for each in fields.values()), "Saving the draws", "Save result.subsample(...).")
    length = max(4 * BLOCK_VALUES // max(sum(each[:, :1].numel() for each in fields.values()), 1), 1)
    firsts = range(0, len(draws), length)
    files.make_subfolder(folder / files.DRAWS)
    for number, first in enumerate(firsts):
        block = {name: each[:, first : first + length].clone() for name, each in fields.items()}
        files.write_tensors(files.block_path(folder, number, 0), block)

    run = {"format": files.FORMAT, "settings": {"ranks": 1}, "dropped": dropped, "labels": None}
    if origin is not None and (whole := origin.record())["settings"]["ranks"] == 1:
        run, state = whole, replace(origin.state, blocks=len(firsts))
        checkpoint = checkpoints.Checkpoint(state, [], whole["request"])
        checkpoints.write(files.checkpoint_path(folder, state.count, 0), checkpoint)
    if data:
        files.write_tensors(folder / files.DATA, {name: each.clone() for name, each in data.items()})
    if mixture is not None:
        files.write_tensors(folder / files.MIXTURE, records.mixture_record(mixture))
    files.write_json(folder / files.SUMMARY, records.summary_record(report, len(draws), history))
    status = "finished" if report.finished else "interrupted"
    files.write_json(folder / files.STATUS, {"status": status, "blocks": len(firsts)})
    files.write_json(folder / files.RUN, {**run, "layout": records.layout_record(layout)})  # last: it marks a run
