"""A run's state as it is stored.

What sampling needs is written under the keys below, and opens in every later release. Warm-up's own state is written
as its classes happen to be, and only the release that wrote it reads it back; any other starts warm-up again.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..diagnostics.evidence import Weights
from ..diagnostics.modes import ModeMap
from ..diagnostics.running import RunningStatistics, Tally
from ..engine.state import State
from ..findings import Finding
from ..support.trees import StaleError, flatten, unflatten
from ..symmetry.copies import Copies
from ..targets.branch_cuts import BranchCuts
from ..targets.coordinates import Coordinates
from ..warmup.population import Population
from . import files
from .migrations import migrated
from .records import (
    domain_record,
    fields,
    mixture_record,
    picked,
    read_domain,
    read_mixture,
    read_tuning,
    tuning_record,
)

PROGRESS = (
    "goal", "count", "transitions", "blocks", "history", "finished", "generator", "seconds", "warmup_seconds",
    "evaluations", "warmup_evaluations", "nans", "failure", "far_infinity", "faults", "first_fault", "blobs",
)  # fmt: skip
CHAINS = ("x", "log_p", "adapted_draws", "search", "uncovered")
FINDING = ("kind", "text", "doubt")
COPIES = ("distinct", "counts", "listing")
BRANCH_CUTS = ("cuts", "start", "shear")
TALLY = ("transitions", "rejections", "jumps", "capped", "divergences", "bridge", "pivot", "lost")
WEIGHTS = ("count", "log_sum", "log_square_sum", "largest", "log_most")
RUNNING = ("origin", "draws", "sums", "sample", "stride", "visits", "mode_sums", "mode_origins", "last_mode", "traffic")


class Checkpoint(NamedTuple):
    state: State
    probe: list[Tensor]  # some points and their log-densities, by which a changed target is noticed
    request: dict[str, Any]  # the length that was asked for
    stale: bool = False  # it was taken within another release's warm-up, whose own state ``state`` lacks
    format: int = files.FORMAT


def write(path: Path, checkpoint: Checkpoint) -> None:
    state, population = checkpoint.state, checkpoint.state.population
    coordinates = population.coordinates
    mixture, weights, mode_map = state.population.mixture, state.tally.weights, state.mode_map
    outline, tensors = flatten(
        {
            "format": files.FORMAT,
            "probe": checkpoint.probe,
            "request": checkpoint.request,
            "progress": fields(state, PROGRESS),
            "chains": {
                **fields(population, CHAINS),
                "findings": [fields(each, FINDING) for each in population.findings],
            },
            "window": coordinates.branch_cuts and fields(coordinates.branch_cuts, BRANCH_CUTS),
            "mixture": mixture and mixture_record(mixture),
            "tuning": tuning_record(state.population.tuning),
            "tally": fields(state.tally, TALLY),
            "weights": weights and fields(weights, WEIGHTS),
            "ledger": state.running and fields(state.running, RUNNING),
            "cell": domain_record(coordinates.domain),
            "relabelled": state.relabelled and fields(state.relabelled, RUNNING),
            "copies": mode_map and mode_map.copies and fields(mode_map.copies, COPIES),
            "atlas": mode_map and {"mixture": mixture_record(mode_map.mixture), "modes": mode_map.modes},
            "warmup": state.warmup and {"release": __version__, "state": state.warmup},
        }
    )
    text = torch.frombuffer(bytearray(json.dumps(outline).encode()), dtype=torch.uint8)
    files.make_subfolder(path.parent)
    files.write_tensors(path, {**tensors, "outline": text})


def read(path: Path, device: torch.device, period: Tensor | None) -> Checkpoint:
    """Read a checkpoint onto ``device``. ``period`` is the target's, and completes the branch cuts."""
    with files.reading(path):
        return _checkpoint(files.read_tensors(path), device, period)


def _checkpoint(tensors: dict[str, Tensor], device: torch.device, period: Tensor | None) -> Checkpoint:
    outline = migrated(json.loads(tensors["outline"].numpy().tobytes()))
    warmup, own = outline.pop("warmup"), None
    if warmup is not None and warmup["release"] == __version__:
        with suppress(StaleError, KeyError):
            own = unflatten(warmup["state"], tensors, device)
    record = unflatten(outline, tensors, device)
    branch_cuts, mixture, weights, running, mode_map = (
        record[key] for key in ("window", "mixture", "weights", "ledger", "atlas")
    )
    if weights and "log_most" not in weights:  # before format 3
        weights["log_most"] = weights["largest"][0]
    relabelled, copies = record.get("relabelled"), record.get("copies")
    tuning, findings = read_tuning(record["tuning"]), record["chains"]["findings"]
    cuts = None if period is None or branch_cuts is None else BranchCuts(period, **picked(branch_cuts, BRANCH_CUTS))
    population = Population(
        **picked(record["chains"], CHAINS),
        coordinates=Coordinates(cuts, read_domain(record.get("cell", {})), tuning.centring, tuning.transform),
        mixture=mixture and read_mixture(mixture),
        hmc=tuning.hmc,
        batches=tuning.batches,
        findings=[Finding(**picked(each, FINDING)) for each in findings],
    )
    state = State(
        population if own is None else own.population,
        own,
        tally=Tally(**picked(record["tally"], TALLY), weights=weights and Weights(**picked(weights, WEIGHTS))),
        running=running and RunningStatistics(**picked(running, RUNNING)),
        mode_map=mode_map
        and ModeMap(read_mixture(mode_map["mixture"]), mode_map["modes"], copies and Copies(**picked(copies, COPIES))),
        relabelled=relabelled and RunningStatistics(**picked(relabelled, RUNNING)),
        **picked(record["progress"], PROGRESS),
    )
    return Checkpoint(
        state, record["probe"], record["request"], stale=warmup is not None and own is None, format=outline["format"]
    )
