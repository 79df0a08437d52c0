"""Picking a run up from its folder: that it is the same run, and where it stood. Nothing here writes."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..engine.length import Length
from ..engine.state import State
from ..errors import InputError, SamplingWarning
from ..findings import Caution
from ..storage import checkpoints, files, records
from ..storage.checkpoints import Checkpoint
from ..support.ranks import Group
from ..support.usage import Spent
from ..targets.agreement import check_draws
from ..targets.base import Target
from ..targets.coordinates import Coordinates
from ..targets.density import Density
from ..targets.fingerprint import COSTLY_POINTS
from ..warmup.population import Population


def check_settings(path: Path, earlier: dict[str, Any], run: dict[str, Any]) -> None:
    for name, value in run["settings"].items():
        before = earlier["settings"].get(name, value)
        if isinstance(value, dict):
            key = next((key for key in before if before[key] != value.get(key)), None)
            name, before, value = f"{name}.{key}", before.get(key), value.get(key)
        if before != value:
            raise InputError(
                f"The run in {path} was started with {name}={before!r}, and cannot go on with {value!r}. "
                "Resume it as it was, or start a new run in another folder."
            )
    if any(earlier["layout"][key] != run["layout"][key] for key in records.SITE_LISTS):
        raise _changed_target(path, "its sites have other shapes")


def _changed_target(path: Path, how: str) -> InputError:
    return InputError(
        f"The target or its data has changed since the run in {path} was saved: {how}. "
        "Restore them, or start a new run in another folder."
    )


def probe(population: Population, density: Density) -> list[Tensor]:
    """Some points and their log-densities on the plain coordinates, by which a changed target is noticed."""
    (x, log_p, _), target = population.fingerprint, density.target
    if target.pointwise and target.opaque:
        return [x[:COSTLY_POINTS], log_p[:COSTLY_POINTS]]
    density = density.under(Coordinates())
    try:
        with density.usage.within(density.usage.limit):
            return [x, density(x)]
    except Spent:
        return [x[:0], log_p[:0]]


def check_target(path: Path, saved: Checkpoint, density: Density, older: bool) -> None:
    """Raise unless the target is the stored run's. An ``older`` release never compared it with the reference."""
    population = saved.state.population
    if (how := population.fingerprint.change(density, saved.probe)) is not None:
        raise _changed_target(path, how + ", unless this release has corrected that log-density" * older)
    density = density.under(Coordinates(centring=population.coordinates.centring))
    if older and saved.state.draws and any(each.doubt for each in check_draws(density, population.x, screened=True)):
        raise InputError(
            f"The run in {path} cannot go on: the release that began it sampled a log-density that differs from the "
            "target as it is written, and this release corrects that. Its draws still load. Start a new run in another "
            "folder."
        )


def continued(path: Path, saved: Checkpoint, fresh: State, length: Length, request: dict[str, Any]) -> State:
    """The state to go on from, given the ``fresh`` one that a new run would start with."""
    state = saved.state
    if saved.stale:
        population = fresh.population.noting(Caution.RESTARTED())
        warmup = fresh.warmup and replace(fresh.warmup, population=population)
        # Steps go on counting, so that new checkpoints follow the old ones. The abandoned work counts toward no cap.
        return replace(fresh, population=population, warmup=warmup, count=state.count)
    if length.num_samples is not None and length.num_samples < state.draws:
        raise InputError(f"The run in {path} already has {state.draws} draws for each chain. Ask for no fewer.")
    if saved.request != request:
        state = replace(state, goal=0)
    # A kill may have come between the last checkpoint and its summary, so a finished run repeats its last step.
    return replace(state, finished=False)


def latest_checkpoint(path: Path, group: Group, target: Target) -> Checkpoint | None:
    """The newest checkpoint that every rank has whole, with its draws; None only if there are no draws."""
    rank = group.rank
    common = sorted(set.intersection(*map(set, group.gather(files.checkpoint_numbers(path, rank)))), reverse=True)
    faults: list[str] = []
    for number in common:
        saved, fault = None, None
        try:
            saved = checkpoints.read(files.checkpoint_path(path, number, rank), target.device, target.space.period)
            for block in range(saved.state.blocks):
                with files.open_tensors(files.block_path(path, block, rank)) as file:
                    file.verify()
        except InputError as error:
            fault = str(error)
        if not (new := [each for each in group.gather(fault) if each]):
            if faults:
                warnings.warn(f"{faults[0]} The run goes on from an older checkpoint.", SamplingWarning, stacklevel=2)
            return saved
        faults += new
    if not faults and not group.total(len(files.block_numbers(path, rank)))[0]:
        return None
    cause = faults[0] if faults else f"It has draws, but no checkpoint in {path / files.CHECKPOINTS}. Restore one."
    raise InputError(
        f"The run cannot be resumed. {cause} Failing that, rg.load(folder, partial=True) still opens any draws, and a "
        "new run needs another folder."
    )
