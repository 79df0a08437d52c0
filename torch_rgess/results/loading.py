"""Opening a run folder. Nothing here writes, locks, or needs the model's code."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..diagnostics.evidence import Evidence
from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..engine.plan import check_memory
from ..errors import InputError, check_count
from ..mixtures.mixture import Mixture
from ..storage import files
from ..targets.base import Site
from .result import Layout, Result


class StoredDraws:
    def __init__(self, folder: Path, blocks: int, ranks: int, partial: bool = False) -> None:
        self.folder, self.ranks = folder, ranks
        self.lengths: list[int] = []
        self.damage: str | None = None
        for block in range(blocks):
            try:
                for rank in range(ranks):
                    with files.open_tensors(files.block_path(folder, block, rank)) as file:
                        length = file.get_slice("log_prob").get_shape()[1]
            except InputError as error:
                if not partial:
                    raise InputError(f"{error} rg.load(folder, partial=True) opens the draws before it.") from None
                self.damage = str(error)
                break
            self.lengths.append(length)

    def __len__(self) -> int:
        return sum(self.lengths)

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        whole, done, kept = None, 0, 0
        for block, length in enumerate(self.lengths):
            first, done = -done % thin, done + length
            if first >= length:
                continue
            shards = []
            for rank in range(self.ranks):
                with files.open_tensors(files.block_path(self.folder, block, rank)) as file:
                    shards.append(file.get_tensor(name)[:, first::thin])
            part = torch.cat(shards)[chains]
            if whole is None:
                shape = len(part), math.ceil(len(self) / thin), *part.shape[2:]
                remedy = "Open the run with rg.load(folder, thin=...)."
                check_memory(math.prod(shape) * part.element_size(), f"Reading {name} of shape {list(shape)}", remedy)
                whole = part.new_empty(shape)
            whole[:, kept : kept + part.shape[1]] = part
            kept += part.shape[1]
        assert whole is not None
        return whole


class _Thinned:
    def __init__(self, draws: StoredDraws, thin: int) -> None:
        self.draws, self.thin = draws, thin

    def __len__(self) -> int:
        return math.ceil(len(self.draws) / self.thin)

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        return self.draws.read(name, chains, thin * self.thin)


def load(folder: str | os.PathLike[str], *, thin: int = 1, partial: bool = False, target: Any = None) -> Result:
    """Open a running, interrupted or finished run. Draws are read when they are first used.

    Args:
        thin: use every thin-th stored draw. The summary still describes all of them.
        partial: if a block of draws is damaged, open those before it.
        target: the run's ``PyroTarget``, needed only for discrete sites and pointwise log-likelihoods.
    """
    check_count("thin", thin)
    path = Path(folder).expanduser().absolute()
    run = files.read_run(path)
    # The status is written last, so reading it first means that everything else is at least as new.
    status: dict[str, Any] = (
        files.read_json(path / files.STATUS) if (path / files.STATUS).exists() else {"status": "running", "blocks": 0}
    )
    finished = status["status"] == "finished"
    summary = files.read_json(path / files.SUMMARY) if finished or (path / files.SUMMARY).exists() else {}
    report = _report(summary) if summary else Report()
    draws = StoredDraws(path, status["blocks"], run["settings"]["ranks"], partial)
    if not finished and not any("unfinished" in doubt for doubt in report.doubts):
        report = replace(report, doubts=["The run is unfinished. Wait for it, or resume it.", *report.doubts])
    if draws.damage is not None:
        report = replace(report, doubts=[f"Only {len(draws)} draws were read: {draws.damage}", *report.doubts])
    mixture = None
    if finished or (path / files.MIXTURE).exists():
        mixture = Mixture.from_fields(**files.read_tensors(path / files.MIXTURE))
    data = files.read_tensors(path / files.DATA) if (path / files.DATA).exists() else {}
    sites = {key: [Site(**site) for site in run["layout"][key]] for key in ("latents", "derived", "observed")}
    if target is not None and not hasattr(target, "bind_model"):
        raise InputError(f"target must be the run's rg.PyroTarget; got {type(target).__name__}.")
    bound = None if target is None else target.bind_model(None, None)
    history = _numbers(summary.get("history", []))
    return Result(Layout(**{**run["layout"], **sites}), report, mixture, history, _Thinned(draws, thin), data, bound)


def _report(summary: dict[str, Any]) -> Report:
    modes = [
        Mode(
            mode["mass"],
            mode["mass_error"],
            *(torch.tensor(mode[key], dtype=torch.float64, device="cpu") for key in ("location", "spread")),
        )
        for mode in _numbers(summary["modes"])
    ]
    evidence = Evidence(**{**_numbers(summary["evidence"]), "note": summary["evidence"]["note"]})
    table, diagnostics = _numbers(summary["table"]), _numbers(summary["diagnostics"])
    return Report(
        table,
        diagnostics,
        modes,
        summary["mode_order"],
        evidence,
        summary["doubts"],
        summary["cautions"],
        summary["mixed"],
    )


def _numbers(node: Any) -> Any:
    """Undo JSON's spelling of NaN and infinity."""
    if isinstance(node, dict):
        return {key: _numbers(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_numbers(value) for value in node]
    return math.nan if node is None else float(node) if node in ("inf", "-inf") else node
